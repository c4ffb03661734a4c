"""Brackets in printed formulas."""

import re

from sheafops.operators._operator import Operator


def bracketed(op: Operator, products: bool = True) -> str:
    """The formula, in brackets if it is a sum or, with `products`, a product or a multiple."""
    outside = text = op.formula()
    while (shorter := re.sub(r"\([^()]*\)|\[[^][]*\]", "_", outside)) != outside:
        outside = shorter
    loose = r" [+−] |[∘·]|^−" if products else r" [+−] "
    return f"({text})" if re.search(loose, outside) else text

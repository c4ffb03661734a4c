"""An operator as a list of arrows between named spaces, for drawing."""

from sheafops.operators._fused import Fused
from sheafops.operators._operator import Operator, factors_of


def outline(op: Operator) -> tuple[tuple[str, str, str], ...]:
    """The formula, domain and codomain of each factor as written, from the right."""
    arrows: list[tuple[str, str, str]] = []
    for factor in reversed(factors_of(op)):
        if isinstance(factor, Fused):
            arrows += factor.written[0].outline
        else:
            arrows.append((str(factor), str(factor.domain), str(factor.codomain)))
    return tuple(arrows)

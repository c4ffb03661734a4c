"""The grammar of the text form.

sum     = ["+" | "-"] product {("+" | "-") product}
product = factor {("∘" | "." | "@" | "·") factor}     (after a number, also "*" or nothing)
factor  = number | (name | "∂" | "(" sum ")") {"*" | "ᵀ" | "†"}
"""

import math
import re
import unicodedata
from typing import NamedTuple, NoReturn

MAX_CHARACTERS = 10_000
MAX_NESTING = 32

_TOKEN = re.compile(
    r"(?P<number>[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\dᵀ][^\Wᵀ]*|∂)"
    r"|(?P<compose>[∘◦.@·])|(?P<star>[*∗ᵀ†])|(?P<sign>[-+−])|(?P<open>\()|(?P<close>\))|(?P<other>\S)"
)


class Name(NamedTuple):
    text: str
    adjoint: bool = False


class Composition(NamedTuple):
    factors: list["Node"]


class Total(NamedTuple):
    """Terms, each with whether it is subtracted."""

    terms: list[tuple[bool, "Node"]]


Node = float | Name | Composition | Total


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


def parse(text: str) -> Node:
    if not isinstance(text, str):
        raise ValueError(f'an expression is a string such as "δ∘d", not {type(text).__name__}')
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"the expression is longer than the limit of {MAX_CHARACTERS:,} characters"
        )
    parser = _Parser(text)
    tree = parser.sum(0)
    if parser.next.kind != "end":
        parser.fail("∘, + or −")
    return tree


def _adjoint(node: Node) -> Node:
    """Push an adjoint down to the names, so that each can be resolved from what reaches it."""
    if isinstance(node, Name):
        return Name(node.text, not node.adjoint)
    if isinstance(node, Composition):
        return Composition([_adjoint(factor) for factor in reversed(node.factors)])
    if isinstance(node, Total):
        return Total([(minus, _adjoint(term)) for minus, term in node.terms])
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        found = (_Token(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(text))
        self.text, self.tokens = text, [*found, _Token("end", "", len(text))][::-1]

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def accept(self, kind: str) -> _Token | None:
        return self.tokens.pop() if self.next.kind == kind else None

    def fail(self, wanted: str) -> NoReturn:
        kind, text, position = self.next
        found = "it ends" if kind == "end" else f"found {text!r} at character {position + 1}"
        shown = self.text[max(position - 40, 0) : position + 40]
        raise ValueError(f"cannot read the expression {shown!r}: expected {wanted}, but {found}")

    def sum(self, depth: int) -> Node:
        if depth > MAX_NESTING:
            raise ValueError(
                f"the expression's brackets nest deeper than the limit of {MAX_NESTING}"
            )
        sign, terms = self.accept("sign"), []
        while sign or not terms:
            terms.append((sign is not None and sign.text != "+", self.product(depth)))
            sign = self.accept("sign")
        return Total(terms)

    def product(self, depth: int) -> Node:
        factors = [self.factor(depth)]
        while self.accept("compose") or (
            isinstance(factors[-1], float)
            and (self.accept("star") or self.next.kind in ("name", "open"))
        ):
            factors.append(self.factor(depth))
        return Composition(factors)

    def factor(self, depth: int) -> Node:
        if self.next.kind == "number":
            if not math.isfinite(float(self.next.text)):
                self.fail("a finite number")
            return float(self.tokens.pop().text)
        if name := self.accept("name"):
            node = Name(unicodedata.normalize("NFKC", name.text))
        elif self.accept("open"):
            node = self.sum(depth + 1)
            if not self.accept("close"):
                self.fail("∘, +, − or a closing bracket")
        else:
            self.fail("an operator's name, a number or an opening bracket")
        stars = 0
        while self.accept("star"):
            stars += 1
        return _adjoint(node) if stars % 2 else node

"""Values of options that both the parser and the run need."""

from typing import NamedTuple


class NormSpec(NamedTuple):
    name: str
    parameters: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}:{','.join(f'{x:g}' for x in self.parameters)}".rstrip(":")


def column(text: str) -> str | int:
    """A column's position if the text is one, and otherwise its name."""
    return int(text) if text.strip().isdecimal() else text.strip()

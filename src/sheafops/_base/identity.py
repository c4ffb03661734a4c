"""Keys for caches of arrays, which cannot be hashed by value."""


class Identity:
    """Equal to another only if both hold the very same objects.

    It keeps them alive. A bare `id` does not, and Python gives a freed object's id to a new one.
    """

    def __init__(self, *objects: object) -> None:
        self._objects, self._ids = objects, tuple(map(id, objects))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._ids == other._ids

    def __hash__(self) -> int:
        return hash(self._ids)

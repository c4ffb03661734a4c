"""The vector spaces between which operators map."""

from collections.abc import Hashable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from sheafops.operators._stalks import Stalks
from sheafops.sparse._host import (
    array_module,
    float_array,
    is_concrete,
    offsets_of,
    on_device,
    real_array,
    require_range,
)
from sheafops.sparse._module import Module


class SpaceMismatchError(ValueError):
    """Two operators were combined whose spaces do not meet.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> try:
        ...     F.d() @ F.d()
        ... except so.SpaceMismatchError as error:
        ...     print(error)
        cannot compose d∘d: d returns C¹(F) of shape (2,), but d takes C⁰(F) of shape (3,). ...
    """


@final
class Space(Module):
    """A space of cochains or chains: one vector, in its stalk, for each cell of some dimension.

    Get one from `Sheaf.cochains` or `Cosheaf.chains`. Its elements are plain arrays of shape
    `shape`, optionally with one more axis of channels at the end. Its inner product is
    ⟨x, y⟩ = Σ weights · x · y.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]), stalk=2)
        >>> space = F.cochains(0)
        >>> print(space, space.shape, space.size, space.weights)
        C⁰(F) (3, 2) 6 None
        >>> space.from_dict({1: [3.0, 4.0]}).tolist()
        [[0.0, 0.0], [3.0, 4.0], [0.0, 0.0]]
    """

    _name: str = eqx.field(static=True)
    _degree: int = eqx.field(static=True)
    _stalks: Stalks = eqx.field(static=True)
    # Weights: one per cell, or one per coordinate.
    _scales: Float[Array, "..."] | None = None
    # Two spaces are the same if their static fields and `_tag`s are. The tag, a checksum of the
    # sheaf, is a leaf so that another sheaf of the same form reuses compiled code. Zero or a
    # traced value means unknown, and matches any tag.
    _family: Hashable = eqx.field(static=True, default=None)
    _tag: UInt32[np.ndarray | Array, ""] | None = None
    # The sheaf or cosheaf, from which the text form finds d and δ, and dicts find their keys.
    _owner: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """(cells,) for scalar stalks, (cells, q) for stalks of size q, (size,) if sizes differ."""
        return self._stalks.array_shape

    @property
    def size(self) -> int:
        """The dimension of the space."""
        return self._stalks.total

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return self._stalks.count

    @property
    def stalk_sizes(self) -> np.ndarray:
        """The dimension of each cell's stalk."""
        return self._stalks.sizes

    @property
    def weights(self) -> Float[Array, "*shape"] | None:
        """The weight of each coordinate in the inner product, or None for the standard one."""
        if self._scales is None or self._scales.shape == self.shape:
            return self._scales
        xp = array_module(self._scales)
        return on_device(xp.repeat(xp.asarray(self._scales)[:, None], self.shape[1], axis=1))

    def inner(self, x: ArrayLike, y: ArrayLike) -> Float[Array, ""]:
        """The inner product ⟨x, y⟩, summed over channels if there are any."""
        x, y = self.check(x), self.check(y)
        if x.shape != y.shape:
            raise ValueError(f"cannot pair arrays of shapes {x.shape} and {y.shape} in {self}")
        terms = x * y if x.ndim == len(self.shape) else (x * y).sum(axis=-1)
        weights = self.weights
        return jnp.sum(terms if weights is None else weights.astype(terms.dtype) * terms)

    def to_dict(self, x: ArrayLike) -> dict[Hashable, Any]:
        """The vector of each cell, keyed as in `CellComplex.cells`."""
        xp = array_module(x)
        array, keys = xp.asarray(self.check(x)), self._cells().cells(self._degree)
        if self._stalks.shape is None:
            return dict(zip(keys, xp.split(array, np.cumsum(self.stalk_sizes)[:-1]), strict=True))
        return dict(zip(keys, array, strict=True))

    def from_dict(self, values: Mapping[Any, Any]) -> Float[Array, "*shape"]:
        """The element with these vectors at these cells, and zero at the others.

        A cell named against its orientation, such as (head, tail), has its vector negated.
        """
        if not isinstance(values, Mapping):
            raise ValueError(
                f"from_dict takes a dict {{cell: vector}}, not {type(values).__name__}"
            )
        sizes, xp = self.stalk_sizes, array_module(list(values.values()))
        given: dict[int, Any] = {}
        index = self._cells()._index(self._degree)
        for cell, value in values.items():
            row, sign = index.locate(cell)
            vector = real_array(value, f"the value at {cell!r}")
            require_range(vector, f"the value at {cell!r}")
            if row in given:
                raise ValueError(f"the cell {cell!r} is given twice, in different orders")
            vector = vector.reshape(1) if vector.ndim == 0 else vector
            if vector.ndim > 2 or len(vector) != sizes[row]:
                raise ValueError(
                    f"the stalk at {cell!r} has dimension {sizes[row]}, "
                    f"but its value has shape {np.shape(value)}"
                )
            given[row] = sign * vector
        channels = {vector.shape[1:] for vector in given.values()} or {()}
        if len(channels) > 1:
            raise ValueError("every value must have the same number of channels")
        extra, dtype, starts = channels.pop(), jnp.result_type(float), offsets_of(sizes)
        pieces, end = [], 0
        for row in sorted(given):
            pieces += [xp.zeros((starts[row] - end, *extra), dtype), given[row].astype(dtype)]
            end = starts[row + 1]
        pieces.append(xp.zeros((self.size - end, *extra), dtype))
        return on_device(xp.concatenate(pieces).reshape(*self.shape, *extra))

    def check(self, x: ArrayLike) -> Float[Array, "*shape"]:
        """`x` as a JAX array of floats, or a ValueError if it is not an element of this space."""
        if isinstance(x, jax.Array) and x.dtype == np.float32 and x.shape == self.shape:
            return x
        if isinstance(x, Mapping):
            raise ValueError(f"an element of {self} is an array; convert a dict with `from_dict`")
        if isinstance(x, np.ndarray | jax.Array) and np.iscomplexobj(x):
            raise ValueError(f"{self} is real: give real and imaginary parts as two channels")
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating):
            array = x
        else:
            array = float_array(x, f"the values of an element of {self}")
        if self.shape not in (array.shape, array.shape[:-1]) or array.ndim == 0:
            raise ValueError(
                f"an element of {self} has shape {self.shape}, optionally with a last axis of "
                f"channels, but this array has shape {array.shape}"
            )
        require_range(array, f"the values of an element of {self}")
        return array if isinstance(array, jax.Array) else jnp.array(array)

    def _require(self, other: "Space", problem: str) -> None:
        """Raise `problem`, with advice, unless the two spaces are the same."""
        if self != other:
            raise self._mismatch(other, problem)

    def _mismatch(self, other: "Space", problem: str) -> SpaceMismatchError:
        if self._degree != other._degree and not self._stalks.same_sizes(other._stalks):
            advice = "They lie over cells of different dimension: is a d or δ missing?"
        elif not self._stalks.same_sizes(other._stalks):
            advice = "Their cells or stalks differ in number or size."
        else:
            twins = "These belong to two different sheaves of one name. " * (
                str(self) == str(other)
            )
            advice = (
                f"{twins}Equal shapes are not enough: to treat one space as the other, "
                "put so.identify(source, target) between them."
            )
        return SpaceMismatchError(f"{problem}. {advice}")

    def _plain(self) -> "Space":
        """The bare shape, with the standard inner product and no arrays."""
        return Space(self._name, self._degree, self._stalks)

    def _resized(self, count: int) -> "Space":
        """The plain space over another number of cells, for stalks of one size."""
        return Space(self._name, self._degree, Stalks(count, self._stalks.shape))

    def _without_owner(self) -> "Space":
        """The same space, no longer keeping its sheaf in memory."""
        return Space(self._name, self._degree, self._stalks, self._scales, self._family, self._tag)

    def _cells(self) -> Any:
        if self._owner is None:
            raise ValueError(f"{self} does not come from a sheaf, so its cells have no names")
        return self._owner.complex

    def _described(self) -> str:
        return f"{self} of shape {self.shape}"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Space):
            return False
        tags: Any = (self._tag, other._tag)
        known = is_concrete(tags) and all(
            tag is not None and np.all(np.asarray(tag)) for tag in tags
        )
        return self._form() == other._form() and not (known and np.any(np.not_equal(*tags)))

    def _form(self) -> Hashable:
        return self._name, self._degree, self._stalks, self._family

    def __hash__(self) -> int:
        return hash(self._form())

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        weighted = ", weighted" if self._scales is not None else ""
        return f"<Space {self}: {self.num_cells} cells, {self._stalks}{weighted}>"


class Arrow:
    """What every operator has, as a field or as a property. These are not themselves fields."""

    domain: Space
    codomain: Space
    is_linear: bool


def require_addable(first: Arrow, second: Arrow) -> None:
    """Refuse two operators unless they map between the same spaces."""
    for verb, ours, theirs in (
        ("takes", first.domain, second.domain),
        ("returns", first.codomain, second.codomain),
    ):
        if ours != theirs:
            raise ours._mismatch(
                theirs,
                f"cannot add {first} and {second}: the first {verb} {ours._described()}, "
                f"but the second {verb} {theirs._described()}",
            )

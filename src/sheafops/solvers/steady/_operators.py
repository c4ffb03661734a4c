"""Operators that solve a linear system each time they are applied."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from scipy.sparse import csr_array

from sheafops._base.checksum import checksum
from sheafops._base.host import Values, array_module, is_concrete, on_device, take
from sheafops.operators import Operator, Space
from sheafops.operators.internal import Flat, Stalks, bracketed, complex_form, real_form
from sheafops.solvers._callback import Memo
from sheafops.solvers._system import (
    CHANNELS_AT_ONCE,
    LARGEST_TABULATED,
    System,
    require_endomorphism,
    require_operator,
)
from sheafops.solvers.host._matrices import asymmetry, row_sizes, scaled, symmetrized
from sheafops.solvers.steady._boundary import coordinates_of, free_of, read_cells
from sheafops.solvers.steady._pinv import Factors, Job, prepared, solve


@final
class Inverse(Operator):
    """The pseudoinverse of a system. `names` are the formulas of itself and of its adjoint."""

    system: System
    domain: Space
    codomain: Space
    names: tuple[str, str] = eqx.field(static=True)
    job: Job = eqx.field(static=True)
    memo: Factors = eqx.field(static=True)
    is_linear = True

    def apply(self, x: Flat) -> Flat:
        return solve(self.system, _widened(x), self.job, self.memo)[0].astype(x.dtype)

    def adjoint(self) -> Operator:
        spaces, names = (self.codomain, self.domain), (self.names[1], self.names[0])
        return Inverse(self.system.adjoint(), *spaces, names, self.job, self.memo)

    def formula(self) -> str:
        return self.names[0]


class Schur(Operator):
    """The Schur complement of a system onto the coordinates `kept`, where it is not `interior`."""

    system: System
    kept: Int[Array, " size"]
    interior: Bool[Array, "rows 1"]
    domain: Space
    codomain: Space
    names: tuple[str, str] = eqx.field(static=True)
    memo: Factors = eqx.field(static=True)
    is_linear = True

    def apply(self, x: Flat) -> Flat:
        inside, wide = dataclasses.replace(self.system, free=self.interior), _widened(x)

        def extension(force: Flat) -> Flat:
            return solve(inside, inside.masked(force), memo=self.memo)[0]

        whole = jnp.zeros((len(self.interior), x.shape[1]), wide.dtype).at[self.kept].set(wide)
        force = self.system.apply(whole - extension(self.system.apply(whole)))
        if wide.dtype == np.float32:  # Rounding the extension leaves forces as large as the answer.
            force -= self.system.apply(extension(force))
        return take(force, self.kept).astype(x.dtype)

    def adjoint(self) -> Operator:
        return dataclasses.replace(self, system=self.system.adjoint(), names=self.names[::-1])

    def formula(self) -> str:
        return self.names[0]


@final
class SmallSchur(Schur):
    """One onto so few cells that its matrix, which is dense, can be formed in float64."""

    def matrix(self) -> csr_array:
        whole, kept = self.system.assemble(), np.asarray(self.kept)
        inside = dataclasses.replace(self.system, free=self.interior)
        inverse = prepared(Job.SQUARE, self.memo, jnp.result_type(float), inside)
        rows, others = whole.matrix[kept], inverse.assembled.kept
        entries, down = rows[:, kept].toarray(), whole.matrix[others][:, kept]
        for start in range(0, len(kept) if inverse.assembled.matrix.nnz else 0, CHANNELS_AT_ONCE):
            part = slice(start, start + CHANNELS_AT_ONCE)
            entries[:, part] -= rows[:, others] @ inverse.split(down[:, part].toarray())[0]
        sizes, roots = row_sizes(rows), whole.source[kept, 0]
        # What cancels should be zero, or a solver would take its rounding for a weak link.
        matrix = csr_array(entries * (np.abs(entries) > 1e-13 * np.sqrt(np.outer(sizes, sizes))))
        if asymmetry(whole.matrix) <= 256 * whole.precision:
            matrix = symmetrized(matrix)
        return scaled(matrix, 1 / roots, roots)


def inverse(L: Operator) -> Operator:
    """The pseudoinverse L⁺, which takes b to the least x of those that bring L(x) closest to b.

    Lengths are those of the spaces' inner products. The first application factors L, and later
    ones reuse the factors, under `jit` too. If L has no matrix, or its factors would not fit in
    memory, each application iterates. Derivatives in the arrays of L hold for changes that keep
    its rank.

    Args:
        L: A linear operator between any two spaces. It may be singular.

    Examples:
        >>> import sheafops as so
        >>> F = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)]))
        >>> so.inverse(F.d())
        <Operator d⁺: C¹(F) → C⁰(F)>
        >>> so.inverse(F.d())([3.0, 0.0]).round(4).tolist()
        [-2.0, 1.0, 1.0]
    """
    _require_linear(require_operator(L, "inverse"), "inverse")
    if L.domain.is_complex:
        return complex_form(inverse(real_form(L)), L.codomain, L.domain)
    name, job = f"{bracketed(L)}⁺", Job.SQUARE if L.domain == L.codomain else Job(0)
    return Inverse(System.of(L), L.codomain, L.domain, (name, f"{name}*"), job, Memo())


def schur(L: Operator, cells: Values) -> Operator:
    """The Schur complement of L onto some cells, L_cc − L_ci L_ii⁺ L_ic, with i the other cells.

    It extends its input harmonically, applies L, and returns the result at the cells. For a graph
    Laplacian this is the Kron reduction. L_ii may be singular, and is factored as in `inverse`.

    Args:
        L: A linear operator from a space to itself.
        cells: Distinct row numbers, or a boolean mask with one entry per cell.

    Returns:
        An operator on a new space, which has these cells in the given order, with their stalks and
        weights. Use `identify` to join it to another space.

    Examples:
        >>> import sheafops as so
        >>> L = so.Sheaf.constant(so.CellComplex.from_edges([(0, 1), (1, 2)])).laplacian()
        >>> so.schur(L, [0, 2]).to_dense().tolist()
        [[0.5, -0.5], [-0.5, 0.5]]
    """
    require_endomorphism(L, "schur")
    _require_linear(L, "schur")
    rows = read_cells(L.domain, cells)
    if rows.dtype == bool:
        if not is_concrete(rows):
            raise ValueError("a mask of cells decides shapes, so it cannot be traced: list them")
        rows = np.flatnonzero(rows)
    kept = coordinates_of(L.domain, rows)
    space, name = _subspace(L.domain, rows, kept), f"schur({L})"
    if space.is_complex:
        return complex_form(schur(real_form(L), rows), space, space)
    interior = free_of(L.domain, kept)
    kind = SmallSchur if len(kept) <= LARGEST_TABULATED else Schur
    return kind(System.of(L), on_device(kept), interior, space, space, (name, f"{name}*"), Memo())


def _subspace(space: Space, cells: np.ndarray | Array, kept: np.ndarray | Array) -> Space:
    stalks, weights = Stalks(len(cells), space.stalk_shape), space.weights
    if space.stalk_shape is None:
        stalks = Stalks.of_sizes(space.stalk_sizes[cells])
    if weights is not None:
        weights = array_module(weights, kept).asarray(weights).ravel()[kept]
        weights = on_device(weights.reshape(stalks.array_shape))
    tag = checksum(1, on_device(cells), weights)
    form = f"{space}|{len(cells)}", space.degree, stalks
    return Space(*form, weights, weights is not None, tag, is_complex=space.is_complex)


def _widened(x: Flat) -> Flat:
    return x.astype(jnp.promote_types(x.dtype, np.float32))


def _require_linear(L: Operator, caller: str) -> None:
    if not L.is_linear:
        raise ValueError(
            f"{caller} needs a linear operator, and {L} is not declared linear; "
            "pass L.linearize(x), or solve with so.solve_poisson"
        )

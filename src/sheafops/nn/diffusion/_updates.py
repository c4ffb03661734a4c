"""Update rules: what a layer does with its Laplacian.

A rule is called as `update(x, laplacian, dropout)`. `laplacian(x)` is the operator Δ of the sheaf
that the layer learns from x, and `dropout(x)` is the identity except in training.
"""

from collections.abc import Callable
from typing import final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from sheafops._base.checks import number, whole_number
from sheafops._base.host import on_device
from sheafops.nn._dense import Mixing, elu
from sheafops.nn.diffusion._maps import Signal
from sheafops.nn.lifted._maps import checked_activation
from sheafops.operators.internal import complement

Pointwise = Callable[[Array], Array]
Laplacian = Callable[[Signal], Pointwise]


def average(x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
    """X ← (I − Δ) X. It has no weights, so it belongs in a `Frame`, which supplies them."""
    operator = laplacian(x)
    averaging = complement(operator)
    return x - operator(x) if averaging is None else averaging(x)


def unchanged(x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
    """X ← X. A `Frame` around it is an MLP, which ignores the edges."""
    return x


@final
class SheafConvolution(eqx.Module):
    """The update X ← φ((I − Δ) W₁ X W₂) of Hansen and Gebhart, *Sheaf Neural Networks* (2020).

    W₁ mixes the `stalk` rows of each X_v, W₂ its `channels` columns, and φ is the `activation`.
    With identity maps and `stalk=1` it is the graph convolution of Kipf and Welling (2017).

    Examples:
        >>> import jax, sheafops as so
        >>> update = so.nn.SheafConvolution(1, 8, key=jax.random.key(0))
        >>> gcn_layer = so.nn.SheafLayer(so.nn.IdentityMaps(), update)
    """

    mixing: Mixing
    activation: Pointwise

    def __init__(
        self, stalk: int, channels: int, *, activation: Pointwise = jax.nn.relu, key: PRNGKeyArray
    ) -> None:
        self.mixing, self.activation = Mixing(stalk, channels, key), checked_activation(activation)

    def __call__(self, x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
        """Return φ((I − Δ) W₁ X W₂), in the shape of `x`.

        Args:
            x: The values X, of shape (nodes, stalk, channels).
            laplacian: A function that takes values and returns the operator Δ of their sheaf.
                A `SheafLayer` supplies it.
            dropout: A function that applies the layer's dropout to values.
        """
        y = self.mixing(dropout(x))
        return self.activation(y - laplacian(x)(y))


@final
class SheafDiffusion(eqx.Module):
    """The update X ← (1 + tanh ε) X − φ(Δ W₁ X W₂) of Bodnar et al. (2022).

    ε has one entry for each of the `stalk` rows of X_v and starts at 0. W₁ mixes those rows, W₂ the
    `channels` columns, and φ is the `activation`.

    Examples:
        >>> import jax, sheafops as so
        >>> so.nn.SheafDiffusion(2, 8, key=jax.random.key(0)).epsilon.tolist()
        [0.0, 0.0]
    """

    mixing: Mixing
    epsilon: Float[Array, " stalk"]
    activation: Pointwise

    def __init__(
        self, stalk: int, channels: int, *, activation: Pointwise = elu, key: PRNGKeyArray
    ) -> None:
        self.mixing, self.activation = Mixing(stalk, channels, key), checked_activation(activation)
        self.epsilon = on_device(np.zeros(stalk))

    def __call__(self, x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
        """Return (1 + tanh ε) X − φ(Δ W₁ X W₂), in the shape of `x`.

        Args:
            x: The values X, of shape (nodes, stalk, channels).
            laplacian: A function that takes values and returns the operator Δ of their sheaf.
                A `SheafLayer` supplies it.
            dropout: A function that applies the layer's dropout to values.
        """
        change = self.activation(laplacian(x)(self.mixing(dropout(x))))
        return (1 + jnp.tanh(self.epsilon))[None, :, None] * x - change


@final
class SheafPolynomial(eqx.Module):
    """`SheafDiffusion` with a learned polynomial p(Δ) = Σ θ_k T_k(Δ − I) in place of Δ.

    The T_k are the Chebyshev polynomials up to `degree`, which stay bounded on the normalised
    spectrum [0, 2] (Defferrard et al., 2016). One layer reaches `degree` hops with one sheaf, and
    starts from p(Δ) = Δ. The other arguments are those of `SheafDiffusion`.

    Examples:
        >>> import jax, sheafops as so
        >>> so.nn.SheafPolynomial(2, 8, degree=3, key=jax.random.key(0)).coefficients.tolist()
        [1.0, 1.0, 0.0, 0.0]
    """

    step: SheafDiffusion
    coefficients: Float[Array, " degree+1"]

    def __init__(
        self,
        stalk: int,
        channels: int,
        *,
        degree: int = 3,
        activation: Pointwise = elu,
        key: PRNGKeyArray,
    ) -> None:
        self.step = SheafDiffusion(stalk, channels, activation=activation, key=key)
        degree = whole_number(degree, "degree", 1)
        self.coefficients = on_device(np.array([1.0, 1.0] + [0.0] * (degree - 1)))

    def __call__(self, x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
        """Return (1 + tanh ε) X − φ(p(Δ) W₁ X W₂), in the shape of `x`.

        Args:
            x: The values X, of shape (nodes, stalk, channels).
            laplacian: A function that takes values and returns the operator Δ of their sheaf.
                A `SheafLayer` supplies it.
            dropout: A function that applies the layer's dropout to values.
        """
        return self.step(x, lambda x: eqx.Partial(self._filter, laplacian(x)), dropout)

    def _filter(self, operator: Pointwise, y: Signal) -> Signal:
        previous, current = y, operator(y) - y
        total = self.coefficients[0] * previous + self.coefficients[1] * current
        for coefficient in self.coefficients[2:]:
            previous, current = current, 2 * (operator(current) - current) - previous
            total += coefficient * current
        return total


@final
class SheafFlow(eqx.Module):
    """The continuous diffusion X′ = −φ(Δ(X) W₁ X W₂) of Bodnar et al. (2022).

    The sheaf is learned afresh from X at every instant. The flow runs for `time` in `steps` equal
    steps of an explicit diffrax `solver`, by default Heun's. Steps are not adaptive, so that one
    graph of a batch cannot affect another. The other arguments are those of `SheafDiffusion`.

    Examples:
        >>> import jax, sheafops as so
        >>> update = so.nn.SheafFlow(2, 8, time=2.0, steps=4, key=jax.random.key(0))
        >>> layer = so.nn.SheafLayer(so.nn.IdentityMaps(), update)
    """

    mixing: Mixing
    activation: Pointwise
    time: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def __init__(
        self,
        stalk: int,
        channels: int,
        *,
        time: float = 1.0,
        steps: int = 2,
        solver: diffrax.AbstractSolver | None = None,
        activation: Pointwise = elu,
        key: PRNGKeyArray,
    ) -> None:
        self.mixing, self.activation = Mixing(stalk, channels, key), checked_activation(activation)
        self.time, self.steps = number(time, "time", positive=True), whole_number(steps, "steps", 1)
        self.solver = _explicit(diffrax.Heun() if solver is None else solver)

    def __call__(self, x: Signal, laplacian: Laplacian, dropout: Pointwise) -> Signal:
        """Follow the flow from X for the whole `time`, and return the final values.

        Args:
            x: The values X, of shape (nodes, stalk, channels).
            laplacian: A function that takes values and returns the operator Δ of their sheaf.
                A `SheafLayer` supplies it.
            dropout: A function that applies the layer's dropout to values.
        """

        def velocity(_: object, x: Signal, __: object) -> Signal:
            return -self.activation(laplacian(x)(self.mixing(dropout(x))))

        term, dt = diffrax.ODETerm(velocity), self.time / self.steps

        def step(carry: tuple[Signal, object], t: Array) -> tuple[tuple[Signal, object], None]:
            x, _, _, state, _ = self.solver.step(term, t, t + dt, carry[0], None, carry[1], False)
            return (x, state), None

        start = x, self.solver.init(term, 0.0, dt, x, None)
        return jax.lax.scan(step, start, dt * jnp.arange(self.steps, dtype=x.dtype))[0][0]


def _explicit(solver: object) -> diffrax.AbstractSolver:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(f"solver must be an instance such as diffrax.Tsit5(), not {solver!r}")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        raise ValueError(
            f"{type(solver).__name__} is implicit, and SheafFlow takes fixed explicit steps; "
            "use a solver such as diffrax.Tsit5()"
        )
    return solver

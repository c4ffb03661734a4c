"""The differentiable while loop, against the same steps written out."""

import jax
import jax.numpy as jnp
from builders import assert_close

from sheafops.solvers.time._loops import while_loop


def looped(A, x, count):
    def body(state):
        return state[0] + 1, jnp.tanh(A @ state[1])

    start = (jnp.zeros((), int), x)
    return while_loop(lambda s: s[0] < count, body, start, bound=9, levels=2, reversible=True)[1]


def written_out(A, x, count):
    for step in range(9):
        x = jnp.where(step < count, jnp.tanh(A @ x), x)
    return x


def test_both_modes_twice_and_batches_that_stop_at_different_times(x64, rng):
    A, x, counts = rng.normal(size=(3, 3)), rng.normal(size=3), jnp.array([0, 4, 9])

    def results(run):
        gradient = jax.grad(lambda A, x, count: (run(A, x, count) ** 2).sum(), (0, 1))
        return (
            jax.vmap(gradient, (None, None, 0))(A, x, counts),
            jax.jacfwd(run)(A, x, 5),
            jax.grad(lambda x: (gradient(A, x, 5)[0] ** 2).sum())(x),
        )

    jax.tree.map(assert_close, *jax.jit(lambda: (results(looped), results(written_out)))())


def test_a_gradient_holds_no_copy_of_what_the_body_reads():
    A, x = jnp.eye(400), jnp.ones(400)
    program = jax.jit(jax.grad(lambda x, A: looped(A, x, 7).sum())).lower(x, A).compile()
    assert program.memory_analysis().temp_size_in_bytes < A.nbytes / 2

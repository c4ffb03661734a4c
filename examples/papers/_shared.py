"""An optimiser and a few small helpers that the scripts share."""

from pathlib import Path

import jax
import jax.numpy as jnp
import optax


def minimize(loss, parameters, steps=300, rate=0.05):
    """The parameters after so many steps of Adam, whose rate falls to zero."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))
    parameters = jax.tree.map(lambda array: jnp.asarray(array, float), parameters)

    def step(_, carry):
        parameters, state = carry
        updates, state = optimizer.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    return jax.lax.fori_loop(0, steps, step, (parameters, optimizer.init(parameters)))[0]


def rotation(angles):
    """A 2 × 2 rotation matrix for each angle."""
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    return jnp.stack([jnp.stack([cos, -sin], -1), jnp.stack([sin, cos], -1)], -2)


def relative_error(found, truth):
    return float(jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth))


def save(figure, name):
    path = Path("out") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")

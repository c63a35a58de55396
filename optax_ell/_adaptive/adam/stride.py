"""How many reaches a step of `ell_adam` may take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_WEIGHT, _MOST_PERSISTENCE = 0.15, 2.0


class Persistence(NamedTuple):
    """The squared norm of a running mean of gradients, over what pure noise would give.

    It is above 1 while the run travels, and below once gradients undo each other.
    """

    over_ten: jax.Array
    over_hundred: jax.Array

    @classmethod
    def initial(cls, dtype: Any) -> "Persistence":
        return cls(jnp.full((), 1, dtype), jnp.full((), 0.5, dtype))

    def observe(self, sample: "Persistence", factor: jax.Array) -> "Persistence":
        # Steps that a schedule has shortened never overshoot, so they say little.
        weight = _WEIGHT * jnp.minimum(factor, 1) ** 2
        blend = lambda old, new: old + weight * (jnp.minimum(new, _MOST_PERSISTENCE) - old)
        return jax.tree.map(blend, self, sample)


def stride(persistence: Persistence, variance: jax.Array, scatter: jax.Array) -> jax.Array:
    """The least of three limits, whose constants come from the training benchmark.

    `variance` is that of log ‖g‖ between batches, and `scatter` that of their log-reach.
    """
    variance = jnp.maximum(variance, 1e-8)
    # Beyond four reaches a batch's step raises its own quadratic loss. Momentum makes up
    # for that where the batches share their curvature, which shows as oscillation.
    stable = 4 / jnp.clip(persistence.over_ten, 0.3, 1)
    # Once the run has arrived, a longer step only adds noise.
    useful = 4.8 * jnp.maximum(persistence.over_hundred, 0.1) * jax.lax.rsqrt(variance)
    # The more the batches differ, the less the reach of one says about the next.
    safe = 2 / jnp.maximum(variance, scatter)
    return jnp.minimum(stable, jnp.minimum(useful, safe))

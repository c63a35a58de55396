"""Newton's model of a loss at one point, as far as the noise lets it be known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import dot, multiply
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.noise import SIGMAS, Noise, real_curvature
from optax_ell._solution.spectrum import TOLERANCE, Spectrum, allowance, extent


class Newton(NamedTuple):
    allowed: Vector  # The error allowed in each coordinate.
    pinned: jax.Array  # The directions whose curvature is real, and holds against noise.
    move: jax.Array  # Along each direction.
    step: Vector  # The sum of the moves along those that are pinned.
    descent: Vector  # With those along any other direction that has a real slope.
    near: jax.Array  # Whether that step is within the allowance.
    gain: jax.Array  # What the real slopes promise.
    hidden: jax.Array  # What slopes as large as their noise would promise.


def newton_model(local: Local, found: Spectrum, noise: Noise) -> Newton:
    allowed, curvature = allowance(local, found.size, TOLERANCE), abs(found.curvature)
    pinned = real_curvature(found, noise) > 0
    move = -noise.mean_slope / jnp.maximum(curvature, np.finfo(local.dtype).tiny)
    step = lift(jnp.where(pinned, move, 0), found.directions)

    ulps = multiply(local.eps, jax.tree.map(jnp.divide, local.x, found.scale))

    doubling = found.unit / TOLERANCE  # How far to count on a slope without a curvature.

    def gain(slope: jax.Array) -> jax.Array:
        """What slopes are worth, each up to its minimum or to a `doubling`."""
        limit = jnp.where(found.confirmed, np.inf, doubling)
        each = slope * jnp.fmin(slope / curvature / 2, limit)
        # Rounding the point may undo a gain, but only where there is curvature.
        curved = jnp.sum(jnp.where(pinned, each, 0)) - dot(ulps, ulps)
        return jnp.maximum(curved, 0) + jnp.sum(jnp.where(pinned, 0, each))

    real_slope = jnp.maximum(abs(noise.mean_slope) - SIGMAS * noise.slope, 0)
    near = extent(step, allowed) <= 1
    # Beside a curved set of minima, the first look's curvature is what keeps a move short.
    loose = -noise.mean_slope / jnp.maximum(curvature, abs(found.first))
    loose = jnp.where(real_slope > 0, jnp.clip(loose, -doubling, doubling), 0)
    descent = lift(jnp.where(pinned, move, loose), found.directions)
    if found.still is not None:
        descent = [jnp.where(s, 0, d) for s, d in zip(found.still, descent, strict=True)]
    gains = gain(real_slope), gain(noise.slope)
    return Newton(allowed, pinned, move, step, descent, near, *gains)

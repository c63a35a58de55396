"""Gradients taken around a point: how noisy they are, and whether the slope turns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import combine, dot, multiply, tree_where
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.spectrum import Spectrum


class Noise(NamedTuple):
    """The scatter that rounding, or a kink, leaves in evaluations at this point."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    mean_slope: jax.Array  # A run ends where noise happens to cancel the slope; this doesn't.


def measure_noise(local: Local, found: Spectrum, value: jax.Array) -> Noise:
    """Takes second differences, over steps so short that a smooth loss would give 0."""

    def width(x: Any, size: Any, eps: Any, *sides: Any) -> jax.Array:
        width = jnp.maximum(4 * eps * abs(x), eps**0.75 * jnp.minimum(size, 1))
        for side in sides:
            width = jnp.minimum(width, abs(x - side) / 2)
        return width

    widths = jax.tree.map(width, local.x, found.size, local.eps, *(local.box or ()))

    def sample(index: jax.Array) -> Any:
        there = local.place(multiply(widths, local.noise(index // 2 + 1)))
        mirrored = local.place(combine((1, local.x), (-1, there)))
        value, grad = local.evaluate(tree_where(index % 2 == 0, there, mirrored))
        return jnp.append(local.along(found.directions, grad), value)

    here = jnp.append(found.slope, value)[None]
    pairs = jax.lax.map(sample, jnp.arange(4, dtype=np.int32)).reshape(2, 2, -1)
    bends = jnp.sum(pairs - here[None], axis=1) / 2
    noise, mean = jnp.max(abs(bends), axis=0), here[0] + 0.4 * jnp.sum(bends, axis=0)
    return Noise(noise[-1], noise[:-1], mean[:-1])


def look(local: Local, offset: Vector, outward: Vector, wanted: jax.Array) -> Any:
    """The slope along `outward` at `offset` from the point, and which entries have one."""

    def evaluate() -> Any:
        value, grad = local.evaluate(local.place(offset))
        slope = dot(grad, outward)
        return jnp.where(jnp.isfinite(value + slope), slope, np.inf), [g != 0 for g in grad]

    unseen = jnp.full((), np.inf, local.dtype), [jnp.zeros_like(x, bool) for x in local.x]
    return lazy_where(wanted, evaluate, unseen)

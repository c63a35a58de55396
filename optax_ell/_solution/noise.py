"""The rounding noise of a loss and its gradient at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import combine, multiply, tree_where
from optax_ell._solution.local import Local
from optax_ell._solution.spectrum import Spectrum

SIGMAS = 4  # A slope is real if it is so many times its noise.


class Noise(NamedTuple):
    """The scatter that rounding, or a kink, leaves in evaluations at this point."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    mean_slope: jax.Array  # A run ends where noise happens to cancel the slope itself.


def measure_noise(local: Local, found: Spectrum, value: jax.Array) -> Noise:
    """Takes two second differences, over steps so short that a smooth loss gives 0."""

    def width(x: Any, size: Any, eps: Any, *sides: Any) -> jax.Array:
        width = jnp.maximum(4 * eps * abs(x), eps**0.75 * jnp.minimum(size, 1))
        for side in sides:
            width = jnp.minimum(width, abs(x - side) / 2)
        return width

    widths = jax.tree.map(width, local.x, found.size, local.eps, *(local.box or ()))

    def sample(index: jax.Array) -> jax.Array:
        there = local.place(multiply(widths, local.noise(index // 2 + 1)))
        mirrored = local.place(combine((1, local.x), (-1, there)))
        value, grad = local.evaluate(tree_where(index % 2 == 0, there, mirrored))
        return jnp.append(local.along(found.directions, grad), value)

    here = jnp.append(found.slope, value)
    samples = jax.lax.map(sample, jnp.arange(4, dtype=np.int32)) - here[None]
    first, second = (samples[0] + samples[1]) / 2, (samples[2] + samples[3]) / 2
    noise, mean = jnp.maximum(abs(first), abs(second)), here + 2 / 5 * (first + second)
    return Noise(noise[-1], noise[:-1], mean[:-1])

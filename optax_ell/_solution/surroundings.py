"""Gradients taken around a point: how noisy they are, and whether the slope turns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import combine, dot, multiply, tree_where
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.spectrum import Spectrum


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


class Sight(NamedTuple):
    """What the gradient is like at some offset from the point."""

    rise: jax.Array  # The slope along the offset, times its length; inf outside the domain.
    sloped: Vector  # The coordinates that have a slope there.


def look(local: Local, found: Spectrum, *ways: tuple[Vector, jax.Array]) -> list[Sight]:
    """Takes each (offset, wanted) from the polished point. What isn't wanted is skipped."""

    def visit(way: tuple[Vector, jax.Array]) -> Sight:
        offset, wanted = way

        def evaluate() -> Sight:
            value, grad = local.evaluate(
                local.place(combine((1, found.polish), (1, offset)))
            )
            rise = dot(grad, offset)
            rise = jnp.where(jnp.isfinite(value + rise), rise, np.inf)
            return Sight(rise, [g != 0 for g in grad])

        unseen = Sight(jnp.full((), np.inf, local.dtype), optax.tree.zeros_like(local.held))
        return lazy_where(wanted, evaluate, unseen)

    sights = jax.lax.map(visit, jax.tree.map(lambda *xs: jnp.stack(xs), *ways))
    return [jax.tree.map(lambda x, i=i: x[i], sights) for i in range(len(ways))]

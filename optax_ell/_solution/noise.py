"""The rounding noise of a loss and its gradient at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.trees import all_true, combine, multiply
from optax_ell._solution.local import Local
from optax_ell._solution.probes import Probe
from optax_ell._solution.spectrum import Spectrum

SIGMAS = 4  # A slope is real if it is so many times its noise.


class Noise(NamedTuple):
    """The scatter that rounding, or a kink, leaves in evaluations at this point."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    mean_slope: jax.Array  # A run ends where noise happens to cancel the slope itself.


def real_curvature(found: Spectrum, noise: Noise) -> jax.Array:
    """The curvature along each direction, or 0 where it is flat at this precision.

    A real one is measured alike twice, and changes the slope by more than its noise within
    the allowance. The review and the implicit derivative both go by this.
    """
    real = found.confirmed & (noise.slope < abs(found.curvature) * found.unit)
    return jnp.where(real, found.curvature, 0)


def jitters(local: Local, found: Spectrum, value: jax.Array) -> list[tuple[Probe, Probe]]:
    """Two steps and their mirror images, so short that a smooth loss is linear on them."""

    def width(x: Any, size: Any, eps: Any, *sides: Any) -> jax.Array:
        width = jnp.maximum(4 * eps * abs(x), eps**0.75 * jnp.minimum(size, 1))
        for side in sides:
            width = jnp.minimum(width, abs(x - side) / 2)
        return width

    def pair(seed: int) -> tuple[Probe, Probe]:
        there = local.place(multiply(widths, local.noise(seed)))
        step = combine((1, there), (-1, local.x))  # As rounding leaves it.
        back = combine((-1, step))
        return Probe(step, wanted, polished=False), Probe(back, wanted, polished=False)

    widths = jax.tree.map(width, local.x, found.size, local.eps, *(local.box or ()))
    wanted = jnp.isfinite(value)
    return [pair(1), pair(2)]


def measure_noise(
    found: Spectrum, value: jax.Array, pairs: list[Any], exact_fit: jax.Array
) -> Noise:
    """From the second differences over the `jitters`."""

    def scatter(here: jax.Array, field: str) -> tuple[jax.Array, jax.Array]:
        first, second = (sum(getattr(x, field) - here for x in pair) / 2 for pair in pairs)
        return jnp.maximum(abs(first), abs(second)), here + 2 / 5 * (first + second)

    # A loss that has fallen to a floor of 0, as a hinge can, shows only that floor's edge.
    floor = exact_fit & ~found.slope.any() & ~found.convex.all()
    floor &= all_true([x.value >= 0 for pair in pairs for x in pair])
    noise = scatter(value, "value")[0], *scatter(found.slope, "slope")
    return Noise(*(jnp.where(floor, 0, x) for x in noise))

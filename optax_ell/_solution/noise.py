"""The rounding noise of a loss and its gradient at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.trees import all_true, combine, multiply
from optax_ell._solution.local import Local
from optax_ell._solution.probes import Probe
from optax_ell._solution.scales import UNIT_SIZE
from optax_ell._solution.spectrum import Spectrum

# A slope or a fall is real if it is this many times its noise, which two samples only
# estimate roughly.
SIGMAS = 4
# A probe moves an entry by this many roundings, so that it meets other rounding errors.
_PROBE_ROUNDINGS = 4
# Near 0 it moves by eps to this power, times the size. The square of that is far below eps,
# so curvature does not pass for noise.
_PROBE_EXPONENT = 0.75


class Noise(NamedTuple):
    """The scatter that rounding, or a kink, leaves in evaluations at this point."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    # The slope's mean over the point and the probes. The slope at the point alone is too
    # small, because a run tends to stop where the noise happens to cancel it.
    mean_slope: jax.Array


def real_curvature(spectrum: Spectrum, noise: Noise) -> jax.Array:
    """The curvature along each direction, or 0 where it is flat at this precision.

    A real curvature is measured alike twice, and changes the slope by more than its noise
    within the allowed error. The check and the implicit derivative both go by this.
    """
    visible = noise.slope < abs(spectrum.curvature) * spectrum.allowed_move
    return jnp.where(spectrum.confirmed & visible, spectrum.curvature, 0)


def noise_probes(local: Local, spectrum: Spectrum, value: Any) -> list[tuple[Probe, Probe]]:
    """Two steps and their mirror images, so short that a smooth loss is linear on them."""

    def width(x: Any, size: Any, eps: Any, *bounds: Any) -> jax.Array:
        near_zero = eps**_PROBE_EXPONENT * jnp.minimum(size, UNIT_SIZE)
        width = jnp.maximum(_PROBE_ROUNDINGS * eps * abs(x), near_zero)
        for bound in bounds:
            width = jnp.minimum(width, abs(x - bound) / 2)
        return width

    def pair(seed: int) -> tuple[Probe, Probe]:
        there = local.place(multiply(widths, local.random_vector(seed)))
        step = combine((1, there), (-1, local.x))  # As rounding leaves it.
        forth = Probe(step, wanted, shifted=False)
        return forth, forth._replace(factor=-1)

    widths = jax.tree.map(width, local.x, spectrum.size, local.eps, *(local.box or ()))
    wanted = jnp.isfinite(value)
    return [pair(1), pair(2)]


def measure_noise(
    spectrum: Spectrum, value: jax.Array, pairs: list[Any], exact_fit: jax.Array
) -> Noise:
    """From the second differences over the results of the `noise_probes`."""

    def scatter_and_mean(here: jax.Array, field: str) -> tuple[jax.Array, jax.Array]:
        first, second = (sum(getattr(x, field) - here for x in pair) / 2 for pair in pairs)
        return jnp.maximum(abs(first), abs(second)), here + 2 / 5 * (first + second)

    # On a floor of exactly 0, as of a hinge, the probes show its edge, which is no noise.
    floor = exact_fit & ~spectrum.slope.any() & ~spectrum.convex.all()
    floor &= all_true([x.value >= 0 for pair in pairs for x in pair])
    noise = scatter_and_mean(value, "value")[0], *scatter_and_mean(spectrum.slope, "slope")
    return Noise(*(jnp.where(floor, 0, x) for x in noise))

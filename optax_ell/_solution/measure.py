"""The measurements of the optimality check. Nothing here judges them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.trees import all_finite, all_true, dot, largest, widen_tree
from optax_ell._solution import surroundings
from optax_ell._solution.classify import Measurements
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.newton import NewtonModel, newton_model
from optax_ell._solution.noise import Noise, measure_noise, noise_probes, real_curvature
from optax_ell._solution.probes import take_probes
from optax_ell._solution.scales import allowed_error, relative_length
from optax_ell._solution.spectrum import Spectrum, measure_spectrum
from optax_ell._solution.tolerances import PRECISE_PARAMETER_TOL

# A changing curvature matters if it is real, or this large where the scaled Hessian has a
# unit diagonal. A smaller one may come from standing just off a curved set of minima.
_NOTABLE_CURVATURE = 3e-3


class Level(NamedTuple):
    """The loss and the gradient norm at one point."""

    value: jax.Array
    grad_norm: jax.Array


class Details(NamedTuple):
    """The vectors from which the measurements were taken."""

    spectrum: Spectrum
    noise: Noise
    newton: NewtonModel
    saturated: Vector
    value: jax.Array
    far: surroundings.FarProbes  # Their results.
    inward: Vector  # That probe's offset.


def measure(
    local: Local, here: Level, start: Level, lowest: jax.Array
) -> tuple[Measurements, Details]:
    """Measures the point of `local`, given the run's `start` and its `lowest` loss."""
    eps = float(jnp.finfo(here.value.dtype).eps)
    (value, grad_norm), start = widen_tree((here, start), local.dtype)

    spectrum = measure_spectrum(local, value, start.value, lowest)
    near = noise_probes(local, spectrum, value)
    probes = surroundings.far_probes(local, spectrum, value)
    for_noise, far = take_probes(local, spectrum, (near, probes))
    exact_fit = surroundings.is_exact_fit(value, start.value, far)
    noise = measure_noise(spectrum, value, for_noise, exact_fit)
    newton = newton_model(local, spectrum, noise)
    around = surroundings.survey(spectrum, noise, value, far)
    saturated = surroundings.saturated_entries(spectrum, far)

    allowed = allowed_error(local, spectrum.size)
    precise = allowed_error(local, spectrum.size, PRECISE_PARAMETER_TOL)
    relative = lambda vector: jax.tree.map(jnp.divide, vector, allowed)
    concave = real_curvature(spectrum, noise) < 0
    notable = newton.determined | (spectrum.first_curvature > _NOTABLE_CURVATURE)
    measurements = Measurements(
        loss_scale=spectrum.loss_scale,
        eps=eps,
        grad_norm=grad_norm,
        reference_slope=jnp.fmax(start.grad_norm, abs(far.left.slope).max()),
        sensitivity=largest(sensitivities(local, spectrum)),
        steepening=_steepening(local, spectrum, start.value - value, start.grad_norm),
        hessian_finite=spectrum.finite,
        hessian_complete=spectrum.complete,
        all_determined=newton.determined.all(),
        concave=concave.any(),
        concave_slope=jnp.any(concave & (abs(newton.move) > spectrum.allowed_move)),
        curvature_changes=jnp.any(spectrum.changing & notable),
        finite_nearby=all_finite(noise),
        value_noise=noise.value,
        hidden_gain=newton.hidden_gain,
        gain=newton.gain,
        step_length=relative_length(newton.step, allowed),
        precise_step_length=relative_length(newton.step, precise),
        step_is_inward=dot(relative(newton.step), relative(local.x)) < 0,
        step_meets_bound=_meets_bound(local, newton.step),
        **around._asdict(),
        saturated=~all_true([~x for x in saturated]),
        exact_fit=exact_fit,
    )
    inward = probes.inward.vector
    return measurements, Details(spectrum, noise, newton, saturated, value, far, inward)


def sensitivities(local: Local, spectrum: Spectrum) -> Vector:
    """|xᵢ·∂ᵢf|: what doubling each coordinate would change, to first order."""
    return [abs(g * x) for g, x in zip(spectrum.grad, local.x, strict=True)]


def _steepening(
    local: Local, spectrum: Spectrum, fall: jax.Array, start_norm: jax.Array
) -> jax.Array:
    """The slope that the largest curvature gives at the start's level, over the start's."""
    wall = jnp.sqrt(fall) * largest(local.free([1 / x for x in spectrum.scale]))
    return wall / jnp.fmax(start_norm, fall / largest([abs(x) for x in local.x]))


def _meets_bound(local: Local, step: Vector) -> jax.Array:
    if local.box is None:
        return jnp.zeros((), bool)
    stays = lambda x, d, a, b: ((x == a) | (x + d >= a)) & ((x == b) | (x + d <= b))
    return ~all_true(jax.tree.map(stays, local.x, step, *local.box))

"""Whether a point is a minimum, which a small gradient alone can't tell.

Each check compares things that are measured at the point. docs/runs.md states them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding
from optax_ell._numerics.box import Box
from optax_ell._numerics.trees import all_true, combine, dot, largest, multiply, tree_where
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.spectrum import TOLERANCE, Spectrum, allowance, extent, spectrum
from optax_ell._solution.surroundings import Noise, look, measure_noise

_PRECISE = 1e-4  # In place of `TOLERANCE`, for a run that can afford it.
_NEGLIGIBLE = 1e-7  # The share of the loss's height that such a run may leave to gain.
_SIGMAS = 4  # A slope is real if it is so many times its noise.
_NEAR, _FAR = 8, 32  # How far to look for a turn of the slope: in allowances, in steps.


class Verdict(NamedTuple):
    finding: jax.Array  # MINIMUM, or the first check that failed.
    flat: jax.Array  # Whether some direction is not pinned down.
    culprit: jax.Array  # The coordinate that is most to blame for either.
    distance: jax.Array  # To the minimum. At 1 or less, the point is precise.
    at_noise: jax.Array  # Whether what is left of the gradient is rounding.
    settled: jax.Array  # Whether the value can fall by no more than rounding.

    @property
    def minimum(self) -> jax.Array:
        return self.finding == int(Finding.MINIMUM)


class _Newton(NamedTuple):
    """Newton's model of the loss. `pinned` and `move` have an entry for each direction."""

    allowed: Vector  # The error allowed in each coordinate.
    pinned: jax.Array  # Whether the curvature is real, and holds against the noise.
    move: jax.Array
    step: Vector  # The sum of the moves along the pinned directions.
    near: jax.Array  # Whether that step is within the allowance.
    gain: jax.Array  # What the real slopes promise.
    hidden: jax.Array  # What slopes as large as their noise would promise.


def examine(
    loss: Any, params: optax.Params, box: Box | None, point: Any, origin: Any
) -> Verdict:
    """Checks a point.

    Args:
        loss: Returns (value, aux).
        params: The point.
        box: The bounds, if any.
        point: The value and the gradient norm there.
        origin: The same two where the run began.
    """
    local = Local(loss, params, point[0], box)
    value, norm, first_value, first_norm = (
        x.astype(local.dtype) for x in (*point, *origin)
    )
    height = abs(value) + jnp.minimum(abs(first_value), 1)
    found = spectrum(local, height)
    noise = measure_noise(local, found, value)
    newton = _newton(local, found, noise)
    turns, inflects, stranded = _look_around(local, found, noise, newton, height)

    gain = jnp.maximum(newton.gain - noise.value, 0)
    settled = gain <= 4 * float(jnp.finfo(point[0].dtype).eps) * height
    endless = settled & ~newton.near & ~turns
    inward = (
        dot(*(jax.tree.map(jnp.divide, v, newton.allowed) for v in (newton.step, local.x)))
        < 0
    )
    concave = found.real & (found.curvature < 0)
    exact_fit = (value == 0) & (first_value > 0)
    # With no second derivatives, a gradient that has all but vanished is all there is.
    vanished = norm <= 1e-5 * jnp.minimum(first_norm, 1)
    checks = [  # The first that applies is the finding.
        (Finding.MINIMUM, ~found.finite & vanished),
        (Finding.NO_HESSIAN, ~found.finite),
        (
            Finding.ROUGH,
            ~(newton.hidden <= TOLERANCE * height) | ~jnp.isfinite(noise.value),
        ),
        (Finding.STEP, gain > TOLERANCE**2 * height),
        (
            Finding.PLATEAU,
            endless & inward | jnp.any(concave & (abs(newton.move) > found.unit)),
        ),
        (Finding.RUNS_OFF, endless),
        (Finding.STEP, ~newton.near),
        (Finding.SADDLE, concave.any() | inflects),
        (Finding.PLATEAU, ~all_true([~x for x in stranded]) & ~exact_fit),
    ]
    finding = jnp.int32(Finding.MINIMUM)
    for name, applies in reversed(checks):
        finding = jnp.where(applies, int(name), finding)

    distance = extent(newton.step, allowance(local, found.size, _PRECISE))
    distance = jnp.fmax(distance, jnp.sqrt(gain / (_NEGLIGIBLE * height)))
    landed = _has_landed(local, newton.step)
    return Verdict(
        finding=finding,
        flat=~(newton.pinned.all() & found.complete & found.finite),
        culprit=_culprit(local, found, noise, newton, finding, stranded),
        distance=jnp.where(landed, distance, np.inf),
        at_noise=(newton.gain <= 0) & landed,
        settled=settled & found.finite,
    )


def _newton(local: Local, found: Spectrum, noise: Noise) -> _Newton:
    allowed, curvature = allowance(local, found.size, TOLERANCE), abs(found.curvature)
    pinned = found.real & (noise.slope < found.curvature * found.unit)
    move = -noise.mean_slope / jnp.maximum(curvature, np.finfo(local.dtype).tiny)
    step = lift(jnp.where(pinned, move, 0), found.directions)

    ulps = multiply(local.eps, jax.tree.map(jnp.divide, local.x, found.scale))

    def gain(slope: jax.Array) -> jax.Array:
        """What slopes are worth, each up to its minimum or to a doubling of a parameter."""
        each = slope * jnp.fmin(slope / curvature / 2, found.unit / TOLERANCE)
        # Rounding the point may undo a gain, but only where there is curvature.
        curved = jnp.sum(jnp.where(pinned, each, 0)) - dot(ulps, ulps)
        return jnp.maximum(curved, 0) + jnp.sum(jnp.where(pinned, 0, each))

    real_slope = jnp.maximum(abs(noise.mean_slope) - _SIGMAS * noise.slope, 0)
    near = extent(step, allowed) <= 1
    return _Newton(allowed, pinned, move, step, near, gain(real_slope), gain(noise.slope))


def _look_around(
    local: Local, found: Spectrum, noise: Noise, newton: _Newton, height: jax.Array
) -> tuple[jax.Array, jax.Array, Vector]:
    """Looks where Newton's model can't be trusted.

    Returns whether the slope turns beyond a long step; whether the loss goes on falling
    where the curvature changes fast or is absent; and which coordinates are on a plateau.
    """
    bent = (found.first > 0) & (abs(found.curvature - found.first) > found.first / 10)
    null = ~bent & ~newton.pinned
    downhill = jnp.where(noise.mean_slope > 0, -found.unit, found.unit)
    way = lambda chosen: lift(
        jnp.where(chosen, _NEAR * downhill, 0)
        / jnp.sqrt(jnp.sum(chosen, dtype=local.dtype).clip(1)),
        found.directions,
    )
    blur = lambda chosen: (
        _SIGMAS * _NEAR * jnp.sum(jnp.where(chosen, noise.slope * found.unit, 0))
    )
    far = lambda step, allowed: jnp.where(abs(step) > allowed, _FAR * step, 0)
    home = lambda dead, x, noise: jnp.where(dead, noise / 10 - x, 0)

    onwards = tree_where(
        newton.near, way(bent), jax.tree.map(far, newton.step, newton.allowed)
    )
    ahead, left, right, afar = look(
        local,
        found,
        (onwards, bent.any() | ~newton.near),
        (way(null), null.any()),
        (combine((-1, way(null))), null.any()),
        (jax.tree.map(home, found.dead, local.x, local.noise(0)), null.any()),
    )
    fall = -jnp.minimum(left.rise, right.rise) - blur(null)
    inflects = (ahead.rise < -blur(bent)) | (
        fall > _NEAR * TOLERANCE * _NEGLIGIBLE * height
    )
    # An unused parameter has no slope anywhere; a saturated one has none only out here.
    saturated = lambda dead, a, b, c: dead & ~(a & b) & (c | all_true(found.dead))
    stranded = jax.tree.map(saturated, found.dead, left.sloped, right.sloped, afar.sloped)
    return ahead.rise > 0, inflects, stranded


def _has_landed(local: Local, step: Vector) -> jax.Array:
    """False if the step would take an entry to a bound that it has yet to reach."""
    if local.box is None:
        return jnp.ones((), bool)
    stays = lambda x, d, a, b: ((x == a) | (x + d >= a)) & ((x == b) | (x + d <= b))
    return all_true(jax.tree.map(stays, local.x, step, *local.box))


def _culprit(
    local: Local,
    found: Spectrum,
    noise: Noise,
    newton: _Newton,
    finding: jax.Array,
    stranded: Vector,
) -> jax.Array:
    """The coordinate that the offending directions move most, for its size."""
    weights = jnp.where(newton.pinned, 0, found.unit)
    stepping = ~newton.near | (finding == int(Finding.STEP))
    limit = found.unit / TOLERANCE
    weights = jnp.where(stepping, jnp.clip(newton.move, -limit, limit), weights)
    weights = jnp.where(finding == int(Finding.ROUGH), noise.slope * found.unit**2, weights)
    plateau = finding == int(Finding.PLATEAU)
    share = lambda move, allowed, out: jnp.where(out & plateau, np.inf, abs(move) / allowed)
    blame = jax.tree.map(share, lift(weights, found.directions), newton.allowed, stranded)
    top = largest(blame)
    number = lambda blame, i: jnp.where((blame == top) & (top > 0), i + 1, 0)
    return largest(jax.tree.map(number, blame, local.numbers())) - 1

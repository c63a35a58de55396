"""Whether a point is a minimum, which a small gradient alone can't tell.

Each check compares things that are measured at the point. docs/endings.md states them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding
from optax_ell._numerics.box import Box
from optax_ell._numerics.trees import (
    all_finite,
    all_true,
    dot,
    largest,
    widen_tree,
)
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.newton import Newton, newton_model
from optax_ell._solution.noise import Noise, jitters, measure_noise, real_curvature
from optax_ell._solution.probes import take_probes
from optax_ell._solution.spectrum import (
    TOLERANCE,
    Spectrum,
    allowance,
    extent,
    spectrum,
)
from optax_ell._solution.surroundings import outlooks, survey

_PRECISE = 1e-4  # In place of `TOLERANCE`, for a run that can afford it.
_NEGLIGIBLE = 1e-7  # The share of the loss's height that such a run may leave to gain.
_FUNNEL = 1e19  # Walls that have grown so much steeper would overflow in float32.


class Verdict(NamedTuple):
    finding: jax.Array  # MINIMUM, or the first check that failed.
    flat: jax.Array  # Whether some direction is not pinned down.
    culprit: jax.Array  # The coordinate that is most to blame for either.
    distance: jax.Array  # To the minimum. At 1 or less, the point is precise.
    gain: jax.Array  # What Newton's step promises.
    at_noise: jax.Array  # Whether what is left of the gradient is rounding.
    endless: jax.Array  # Whether going on would only take a parameter further off.
    step: optax.Updates  # Newton's, to go on with.
    scale: Any  # Each entry's curvature to the power −1/2.
    noise: jax.Array  # Of the value.

    @property
    def minimum(self) -> jax.Array:
        return self.finding == int(Finding.MINIMUM)


def height_of(value: jax.Array, first_value: Any) -> jax.Array:
    """The scale of a loss's values. One near 0 tells none, so the start's stands in."""
    return abs(value) + jnp.fmin(abs(first_value), 1)


def examine(
    loss: Any, params: optax.Params, box: Box | None, figures: Any, origin: Any
) -> Verdict:
    """Checks a point.

    Args:
        loss: Returns (value, aux).
        params: The point.
        box: The bounds, if any.
        figures: The value and the gradient norm there.
        origin: The same two where the run began.
    """
    local = Local(loss, params, figures[0], box)
    (value, norm), (first_value, first_norm) = widen_tree((figures, origin), local.dtype)
    height = height_of(value, first_value)
    found = spectrum(local, height)
    probes = jitters(local, found, value), outlooks(local, found, value, height)
    close, far = take_probes(local, found, probes)
    exact_fit = (value == 0) & (first_value > 0)
    noise = measure_noise(found, value, close, exact_fit)
    newton = newton_model(local, found, noise)
    around = survey(found, noise, value, far)

    gain = jnp.maximum(newton.gain - noise.value, 0)
    eps = float(jnp.finfo(figures[0].dtype).eps)
    settled = gain <= 4 * eps * height
    edge, rough = ~all_finite(noise), ~(newton.hidden <= TOLERANCE * height)
    pulled = found.pull[0] > TOLERANCE * height
    steepening = _steepening(local, found, first_value - value, first_norm)
    drowned = ~found.finite & (noise.value > TOLERANCE * height)  # Too steep to measure.
    funnel = pulled & ((steepening > _FUNNEL) | drowned)
    fading = jnp.any(found.bent & (newton.pinned | (found.first > TOLERANCE)))
    runs_on = settled & (~newton.near | fading) & ~around.turns
    relative = lambda v: jax.tree.map(jnp.divide, v, newton.allowed)
    inward = dot(relative(newton.step), relative(local.x)) < 0
    concave = real_curvature(found, noise) < 0
    hillside = jnp.any(concave & (abs(newton.move) > found.unit))
    falls = around.inflects | (around.tilt > min(_NEGLIGIBLE, eps**0.75) * height)
    # Where the Hessian is not finite, the gradient must also have all but vanished.
    vanished = norm <= 1e-5 * jnp.fmin(first_norm, 1)
    checks = [  # The first that applies is the finding.
        (Finding.FALLS, pulled & (edge | ~found.finite | funnel)),
        (Finding.EDGE, edge),
        (Finding.NO_HESSIAN, ~found.finite & ~vanished),
        # Where a funnel's axis is not at 0, rounding ends the fall before any overflow.
        (Finding.FALLS, rough & (steepening > 1 / TOLERANCE)),
        (Finding.ROUGH, rough),
        (Finding.STEP, gain > TOLERANCE**2 * height),
        (Finding.RUNS_OFF, around.fades),
        (Finding.PLATEAU, (runs_on & inward) | hillside),
        (Finding.RUNS_OFF, runs_on),
        (Finding.STEP, ~newton.near | (falls & (gain > 0))),
        (Finding.SADDLE, concave.any() | falls),
        (Finding.PLATEAU, ~all_true([~x for x in around.stranded]) & ~exact_fit),
        (Finding.PLATEAU, around.drop > TOLERANCE**2 * height),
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
        culprit=_culprit(local, found, noise, newton, finding, around.stranded),
        distance=jnp.where(landed, distance, np.inf),
        gain=newton.gain,
        at_noise=(newton.gain <= 0) & landed,
        endless=funnel | (settled & (finding == int(Finding.RUNS_OFF))),
        step=local.unflatten(newton.descent),
        scale=local.per_entry(found.scale),
        noise=noise.value,
    )


def _steepening(
    local: Local, found: Spectrum, fall: jax.Array, first_norm: jax.Array
) -> jax.Array:
    """The slope at the start's level up the steepest wall, over that on the way here."""
    wall = jnp.sqrt(fall) * largest(local.free([1 / x for x in found.scale]))
    return wall / jnp.fmax(first_norm, fall / largest([abs(x) for x in local.x]))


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
    newton: Newton,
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
    return jnp.where(finding == int(Finding.FALLS), found.pull[1], local.top(blame))

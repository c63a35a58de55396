"""What kind of point a set of measurements shows. Nothing here evaluates the loss.

A threshold on a change in the loss is a share of `Measurements.loss_scale`.
docs/method-check.md explains the rules.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from optax_ell._findings import Finding
from optax_ell._solution.tolerances import GAIN_TOL, PRECISE_GAIN_TOL

# A probe has found a way down if the loss falls by this share, about a float32 rounding.
WAY_DOWN = 1e-7
# The value has settled if the gain is within this many roundings, which no search can see.
SETTLED_ROUNDINGS = 4
# In float64, a slope along a flat direction counts from eps to this power, far above its
# rounding. In float32 `WAY_DOWN` is the smaller limit.
FLAT_SLOPE_EXPONENT = 0.75
# The gradient is rough if its noise could hide a gain of this share. Rounding hides far
# less, unless terms cancel, and a kink hides far more.
MAX_HIDDEN_GAIN = 3e-3
# The loss still falls steeply if doubling one parameter would change it by this share.
# Near a minimum the gradient makes that far smaller.
STEEP_SENSITIVITY = 3e-3
# Noise of this share in the value means that the loss is too steep to be measured.
MAX_VALUE_NOISE = 3e-3
# A funnel is a valley that narrows without limit as the loss falls, as when a fitted
# variance shrinks to 0. It is one if its sides have grown steeper by this factor, whose
# square nearly overflows in float32.
FUNNEL_STEEPENING = 1e19
# If the valley lies away from 0, rounding makes the gradient rough long before that. A kink
# is rough too, but only about as steep as the path that led to it. So a rough point that is
# hundreds of times steeper is a funnel.
ROUGH_FUNNEL_STEEPENING = 333
# With no finite Hessian, only the gradient can tell. Its norm must be at most this, which
# is SciPy's default tolerance for BFGS.
VANISHED_GRAD_NORM = 1e-5
# A loss may have tiny gradients everywhere, so the norm must also be at most this share of
# the gradient at the start or nearby.
VANISHED_GRAD_SHARE = 1e-5


class Measurements(NamedTuple):
    """All that the check knows of a point. Each field is a scalar."""

    loss_scale: Any
    eps: float  # Of the loss's dtype.
    grad_norm: Any
    reference_slope: Any  # The gradient norm at the start, or a larger slope nearby.
    sensitivity: Any  # The largest |xᵢ·∂ᵢf|.
    steepening: Any  # How much steeper the loss is here than the way from the start.

    # The Hessian. A curvature is called real if noise and rounding can't explain it.
    hessian_finite: Any
    hessian_complete: Any  # False if a large problem's solves ran out of products.
    all_determined: Any  # Whether every direction has a real, positive curvature.
    concave: Any  # Whether some direction has a real, negative curvature.
    concave_slope: Any  # Whether such a direction also has a slope, unlike a saddle's.
    curvature_changes: Any  # Whether a curvature that matters changes fast.

    # The noise.
    finite_nearby: Any  # Whether the loss and its gradient are, a few roundings away.
    value_noise: Any
    hidden_gain: Any  # The gain that the gradient's noise could hide.

    # Newton's step.
    gain: Any  # The decrease that it predicts.
    step_length: Any  # In allowed errors, so at most 1 at a minimum.
    precise_step_length: Any  # The same, in the smaller errors of a precise minimum.
    step_is_inward: Any  # Whether it leads towards 0.
    step_meets_bound: Any  # Whether it takes an entry to a bound that it is not on yet.

    # The far probes. `Surroundings` describes the first six.
    slope_turns: Any
    inflects: Any
    entry_fall: Any
    flat_slope: Any
    inward_fall: Any
    loss_fades: Any
    saturated: Any  # Whether a parameter has no effect here, but has one near 0.
    exact_fit: Any  # Whether the loss is on a floor of exactly 0.


class Verdict(NamedTuple):
    """What the measurements mean."""

    finding: Any  # MINIMUM, or the first rule that the point breaks.
    flat: Any  # Whether some direction is not known to be determined.
    unresolved: Any  # Whether that is only because a solve ran out of products.
    distance: Any  # The error that is left, over that of a precise minimum.
    at_noise: Any  # Whether what is left of the gradient is rounding.
    diverging: Any  # Whether going on would only take a parameter further off.
    gain: Any  # As measured.
    loss_scale: Any  # As measured.

    @property
    def minimum(self) -> Any:
        return self.finding == int(Finding.MINIMUM)

    @property
    def precise(self) -> Any:
        return self.distance <= 1


def classify(m: Measurements) -> Verdict:
    """Whether the point is a minimum and, if not, what is wrong with it."""
    scale = m.loss_scale
    gain = jnp.maximum(m.gain - m.value_noise, 0)
    settled = gain <= SETTLED_ROUNDINGS * m.eps * scale
    # These two comparisons are negated so that a NaN counts against the point.
    long_step = ~(m.step_length <= 1)
    rough = ~(m.hidden_gain <= MAX_HIDDEN_GAIN * scale)
    grad_limit = jnp.fmin(VANISHED_GRAD_NORM, VANISHED_GRAD_SHARE * m.reference_slope)
    vanished = m.grad_norm <= grad_limit

    steep = m.sensitivity > STEEP_SENSITIVITY * scale
    unmeasurable = ~m.hessian_finite & (m.value_noise > MAX_VALUE_NOISE * scale)
    funnel = steep & ((m.steepening > FUNNEL_STEEPENING) | unmeasurable)
    # The value no longer changes, and yet no minimum lies ahead.
    drifts = settled & (long_step | m.curvature_changes) & ~m.slope_turns
    tilted = m.flat_slope > min(WAY_DOWN, m.eps**FLAT_SLOPE_EXPONENT) * scale
    way_down = m.inflects | tilted | (m.entry_fall > WAY_DOWN * scale)

    rules = [  # The first that applies is the finding.
        (Finding.FALLS, funnel | (steep & ~(m.finite_nearby & m.hessian_finite))),
        (Finding.EDGE, ~m.finite_nearby),
        (Finding.NO_HESSIAN, ~m.hessian_finite & ~vanished),
        (Finding.FALLS, rough & (m.steepening > ROUGH_FUNNEL_STEEPENING)),
        (Finding.ROUGH, rough),
        (Finding.STEP, gain > GAIN_TOL * scale),
        (Finding.RUNS_OFF, m.loss_fades),
        (Finding.PLATEAU, (drifts & m.step_is_inward) | m.concave_slope),
        (Finding.RUNS_OFF, drifts),
        (Finding.STEP, long_step | (way_down & (gain > 0))),
        (Finding.SADDLE, m.concave | way_down),
        (Finding.PLATEAU, m.saturated & ~m.exact_fit),
        (Finding.PLATEAU, m.inward_fall > GAIN_TOL * scale),
    ]
    finding = jnp.int32(Finding.MINIMUM)
    for name, applies in reversed(rules):
        finding = jnp.where(applies, int(name), finding)

    distance = jnp.fmax(m.precise_step_length, jnp.sqrt(gain / (PRECISE_GAIN_TOL * scale)))
    determined = m.all_determined & m.hessian_finite
    return Verdict(
        finding=finding,
        flat=~(determined & m.hessian_complete),
        unresolved=determined & ~m.hessian_complete,
        distance=jnp.where(m.step_meets_bound, np.inf, distance),
        at_noise=(m.gain <= 0) & ~m.step_meets_bound,
        diverging=funnel | (settled & (finding == int(Finding.RUNS_OFF))),
        gain=m.gain,
        loss_scale=scale,
    )

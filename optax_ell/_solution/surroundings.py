"""Probes some way off a point, for what Newton's model can't see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import all_true
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.noise import SIGMAS, Noise
from optax_ell._solution.probes import Probe
from optax_ell._solution.scales import allowed_error, relative_length
from optax_ell._solution.spectrum import Spectrum
from optax_ell._solution.tolerances import GAIN_TOL, PARAMETER_TOL

# A near probe goes this many allowed errors: past any minimum that the point may stand for.
_NEAR = 8
# A far probe goes this many Newton steps: past the minimum of any power up to x³².
_FAR = 32
# A loss below this share of its scale would pass for an exact fit, but may be fading away.
_TINY_LOSS = GAIN_TOL
# A tiny loss is fading if it falls to this share when all parameters grow by `_GROWTH`.
# Below `_TINY_LOSS`, e⁻ˣ falls to about a third.
_FADING, _GROWTH = 0.5, 0.1
# The probe near 0 leaves an entry this share of itself, and at most `_MAX_NEAR_ZERO`. That
# undoes a saturation in any units, and avoids 0 itself, where slopes often vanish.
_NEAR_ZERO, _MAX_NEAR_ZERO = 1e-3, 0.1


class FarProbes(NamedTuple):
    """A `Probe` each, or its `ProbeResult`. At an ordinary minimum none is wanted."""

    past_step: Any  # Far along Newton's step, in the entries in which that is long.
    downhill: Any  # Along the directions whose curvature changes fast.
    left: Any  # One way along the flat directions.
    right: Any  # The other way.
    inward: Any  # Halfway to 0 along those, and nearly to 0 in the linear coordinates.
    larger: Any  # All parameters a little larger, if the loss is tiny.
    doubled: Any  # All doubled, if the loss is tiny or 0.
    halved: Any  # All halved, if the loss is 0 or only rounding.
    mirrored: Any  # All negated, if the loss is 0.
    entries: Any  # Downhill in a large problem's `changing_entries`; otherwise None.


class Surroundings(NamedTuple):
    """What the far probes have shown, beyond what noise could."""

    # False only if Newton's step is long, and far along it the loss is still not rising.
    slope_turns: jax.Array
    inflects: jax.Array  # Whether the loss falls on where its curvature changes fast.
    entry_fall: jax.Array  # The same for the `changing_entries`, as the amount of the fall.
    flat_slope: jax.Array  # The fall along the flat directions, over a parameter's size.
    inward_fall: jax.Array  # The fall along them, halfway to 0.
    loss_fades: jax.Array  # Whether a tiny loss only shrinks as all parameters grow.


def far_probes(local: Local, spectrum: Spectrum, value: jax.Array) -> FarProbes:
    changing, flat = _near_moves(spectrum)
    downhill = lambda x: lift(jnp.where(spectrum.slope > 0, -x, x), spectrum.directions)
    allowed = allowed_error(local, spectrum.size)
    if_nonzero = lambda offset: Probe(offset, relative_length(offset, allowed) > 0)
    aside, any_flat, zero = downhill(flat), flat.any(), value == 0
    tiny = (value > 0) & (value <= _TINY_LOSS * spectrum.loss_scale)
    entries = None
    if spectrum.changing_entries is not None:
        move = lambda chosen, way, error: jnp.where(
            chosen, jnp.sign(way) * _NEAR * error, 0
        )
        offset = jax.tree.map(move, spectrum.changing_entries, spectrum.shift, allowed)
        entries = if_nonzero(offset)
    return FarProbes(
        past_step=if_nonzero(_past_step(local, spectrum, allowed)),
        downhill=Probe(downhill(changing), changing.any()),
        left=Probe(aside, any_flat),
        right=Probe(aside, any_flat, factor=-1),
        # At a loss of 0, the least move along other directions would hide a faint well.
        inward=Probe(_inward(local, spectrum, (flat > 0) & ~zero), any_flat | zero),
        larger=Probe(local.x, tiny, factor=_GROWTH),
        doubled=Probe(local.x, tiny | zero),
        halved=Probe(local.x, zero | spectrum.only_rounding, factor=-0.5),
        mirrored=Probe(local.x, zero, factor=-2),
        entries=entries,
    )


def survey(spectrum: Spectrum, noise: Noise, value: Any, seen: FarProbes) -> Surroundings:
    moves = _near_moves(spectrum)
    changing_noise, flat_noise = (SIGMAS * jnp.sum(noise.slope * x) for x in moves)
    past = seen.past_step
    value_noise = jnp.maximum(noise.value, jnp.finfo(value.dtype).eps * abs(value))
    fall = -jnp.minimum(seen.left.rise, seen.right.rise)
    larger, doubled = seen.larger.value, seen.doubled.value
    return Surroundings(
        # If the loss is higher there, the slope has turned on the way, whatever it is now.
        slope_turns=(past.rise > 0) | (past.value > value + SIGMAS * value_noise),
        inflects=seen.downhill.rise < -changing_noise,
        entry_fall=jnp.zeros_like(fall) if seen.entries is None else -seen.entries.rise,
        flat_slope=(fall - flat_noise) / (_NEAR * PARAMETER_TOL),
        inward_fall=value - seen.inward.value - SIGMAS * noise.value,
        # A loss that can reach 0, as a hinge can, would be exactly 0 at `larger`.
        loss_fades=(larger > 0) & (larger < _FADING * value) & (doubled <= larger),
    )


def saturated_entries(spectrum: Spectrum, seen: FarProbes) -> Vector:
    """The coordinates that have no effect here, but have one near 0.

    An unused parameter has no effect anywhere. If none has any, all count as saturated.
    """

    def saturated(linear: Any, left: Any, right: Any, inward: Any) -> jax.Array:
        return linear & ~(left & right) & (inward | all_true(spectrum.linear))

    sloped = seen.left.sloped, seen.right.sloped, seen.inward.sloped
    return jax.tree.map(saturated, spectrum.linear, *sloped)


def is_exact_fit(value: jax.Array, start_value: jax.Array, seen: FarProbes) -> jax.Array:
    """Whether the loss is exactly 0, is positive somewhere, and is negative nowhere.

    A loss that has only underflowed doesn't count. Unlike a hinge, it is still tiny halfway
    to 0.
    """
    values = jnp.stack([x.value for x in seen if x is not None])
    positive = (start_value > 0) | jnp.any((values > 0) & (values < np.inf))
    halved, eps = seen.halved.value, jnp.finfo(value.dtype).eps
    underflowed = (halved > 0) & (halved < eps * seen.inward.value)
    return (value == 0) & positive & ~underflowed & ~jnp.any(values < 0)


def _near_moves(spectrum: Spectrum) -> tuple[jax.Array, jax.Array]:
    """How far to go along each changing direction, and along each flat one."""

    def moves(chosen: jax.Array) -> jax.Array:
        count = jnp.maximum(jnp.sum(chosen, dtype=spectrum.allowed_move.dtype), 1)
        return jnp.where(chosen, _NEAR * spectrum.allowed_move / jnp.sqrt(count), 0)

    return moves(spectrum.changing), moves(~spectrum.changing & ~spectrum.convex)


def _past_step(local: Local, spectrum: Spectrum, allowed: Vector) -> Vector:
    move = -spectrum.slope / jnp.where(spectrum.convex, spectrum.curvature, np.inf)
    step = lift(move, spectrum.directions)
    changing = lift(jnp.where(spectrum.changing, move, 0), spectrum.directions)

    def far(step: Any, changing: Any, allowed: Any, x: Any) -> jax.Array:
        # A fading curvature inflates the allowed error, so that part is compared with x.
        long = (abs(step) > allowed) | (abs(changing) > PARAMETER_TOL * abs(x))
        return jnp.where(long, _FAR * step, 0)

    return jax.tree.map(far, step, changing, allowed, local.x)


def _inward(local: Local, spectrum: Spectrum, chosen: jax.Array) -> Vector:
    """Halfway to 0 along the `chosen` directions, and nearly to 0 in linear coordinates."""
    scaled = jax.tree.map(lambda x, scale: x / scale / scale, local.x, spectrum.scale)
    parts = local.along(spectrum.directions, scaled)
    outward = lift(jnp.where(chosen, parts, 0), spectrum.directions)

    def offset(linear: Any, x: Any, outward: Any, random: Any) -> jax.Array:
        near_zero = jnp.minimum(
            _NEAR_ZERO * jnp.where(x == 0, np.inf, abs(x)), _MAX_NEAR_ZERO
        )
        return jnp.where(linear, random * near_zero - x, -outward / 2)

    return jax.tree.map(offset, spectrum.linear, local.x, outward, local.random_vector(0))

"""The optimality check: whether a point is a minimum, which a small gradient can't tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding
from optax_ell._interface import NewtonStep
from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import nan_unless
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import combine
from optax_ell._solution.classify import Measurements, Verdict, classify
from optax_ell._solution.local import Local, lift
from optax_ell._solution.measure import Details, Level, measure, sensitivities
from optax_ell._solution.newton import doubling_move
from optax_ell._solution.noise import SIGMAS
from optax_ell._solution.scales import allowed_error
from optax_ell._solution.spectrum import Spectrum
from optax_ell._solution.tolerances import GAIN_TOL

# In a funnel, an entry whose scale is below this share of its value has no room left to
# move: that is some tens of roundings in float32. A message does not blame that entry.
_NO_ROOM = 9e-6
# The loss is level if a probe finds it the same to this many roundings of its scale.
_LEVEL_ROUNDINGS = 4
# Its noise is allowed too, up to this share of a scale that no offset can raise above 1.
_LEVEL_NOISE = 1e-4
# A positive loss below eps to this power, times its scale, is 0 but for rounding.
_ZERO = 1.5
# The `inward` probe goes halfway to 0, and this multiple of it goes as far beyond.
_BEYOND_ZERO = 3


class Report(NamedTuple):
    verdict: Verdict
    culprit: jax.Array  # The coordinate that a message should name, or −1.
    newton: NewtonStep  # For a run that goes on.
    confirmed: jax.Array  # Whether a minimum is known to be no valley and no plateau.


def check_point(
    loss: Any, params: optax.Params, box: Box | None, here: Level, start: Level, lowest: Any
) -> Report:
    """Checks `params`, given the run's `start` and `lowest`. `loss` gives (value, aux)."""
    local = Local(loss, params, here.value, box)
    measurements, details = measure(local, here, start, lowest)
    verdict = classify(measurements)
    newton = NewtonStep(
        fresh=jnp.ones((), bool),
        step=local.unflatten(details.newton.descent),
        scale=local.per_entry(details.newton.scale),
        value_noise=details.noise.value,
    )
    culprit = _culprit(local, measurements, details, verdict.finding)
    return Report(verdict, culprit, newton, _confirm(local, measurements, details, verdict))


def _confirm(local: Local, m: Measurements, details: Details, verdict: Verdict) -> Any:
    """A flat point must be an exact fit, or level for a long way along what is flat."""
    spectrum, far, value = details.spectrum, details.far, details.value
    # Far along a valley, rounding could explain any loss. But there halving changes little.
    exact = m.exact_fit | (spectrum.only_rounding & (value < GAIN_TOL * far.halved.value))
    exact |= (value > 0) & (value < m.eps**_ZERO * m.loss_scale)
    noise = jnp.minimum(SIGMAS * m.value_noise, _LEVEL_NOISE * jnp.fmin(m.loss_scale, 1))
    is_level = lambda x: abs(x - value) <= _LEVEL_ROUNDINGS * m.eps * m.loss_scale + noise
    wanted = verdict.minimum & verdict.flat & (exact | is_level(far.inward.value))

    def last_probe() -> jax.Array:
        """A saturation ends beyond 0. An effect that has underflowed looks just like none,
        so such a parameter is NaN, to see if it is read; or 0, to see if a fit is exact."""
        x = local.place(
            combine((_BEYOND_ZERO * (~exact).astype(local.dtype), details.inward))
        )
        fill = nan_unless(exact | ~wanted, jnp.zeros_like(value))
        x = jax.tree.map(lambda a, b: jnp.where(a & wanted, fill, b), spectrum.linear, x)
        there = local.loss(local.unflatten(local.inside(x)))[0].astype(local.dtype)
        return jnp.where(exact, ~(there < 0), is_level(there))

    return lazy_where(wanted, last_probe, ~verdict.flat)


def _culprit(
    local: Local, measurements: Measurements, details: Details, finding: jax.Array
) -> jax.Array:
    """The coordinate that the offending directions move most, for its size."""
    spectrum, noise, newton, saturated, *_ = details
    found = lambda kind: finding == int(kind)
    allowed_move, doubling = spectrum.allowed_move, doubling_move(spectrum)

    moves = jnp.where(newton.determined, 0, allowed_move)
    stepping = ~(measurements.step_length <= 1) | found(Finding.STEP)
    moves = jnp.where(stepping, jnp.clip(newton.move, -doubling, doubling), moves)
    moves = jnp.where(found(Finding.ROUGH), noise.slope * allowed_move**2, moves)

    caught = [x & found(Finding.PLATEAU) for x in saturated]  # By a probe of their own.
    if spectrum.changing_entries is not None:
        inflects = (measurements.entry_fall > 0) & ~found(Finding.PLATEAU)
        caught = optax.tree.where(inflects, spectrum.changing_entries, caught)
    share = lambda move, allowed, caught: jnp.where(caught, np.inf, abs(move) / allowed)
    allowed = allowed_error(local, spectrum.size)
    blame = jax.tree.map(share, lift(moves, spectrum.directions), allowed, caught)
    blame = optax.tree.where(found(Finding.FALLS), _falling(local, spectrum), blame)
    return local.argmax(blame)


def _falling(local: Local, spectrum: Spectrum) -> Any:
    """The sensitivities of the coordinates that have room to move."""
    keep = lambda size, x, scale, linear: jnp.where(
        linear | (scale > _NO_ROOM * abs(x)), size, 0
    )
    sizes = sensitivities(local, spectrum)
    return jax.tree.map(keep, sizes, local.x, spectrum.scale, spectrum.linear)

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
from optax_ell._numerics.trees import all_true, dot, largest, widen_tree
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.newton import Newton, newton_model
from optax_ell._solution.noise import Noise, jitters, measure_noise, real_curvature
from optax_ell._solution.probes import take_probes
from optax_ell._solution.spectrum import TOLERANCE, Spectrum, allowance, extent, spectrum
from optax_ell._solution.surroundings import outlooks, survey

_PRECISE = 1e-4  # In place of `TOLERANCE`, for a run that can afford it.
_NEGLIGIBLE = 1e-7  # The share of the loss's height that such a run may leave to gain.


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
    (value, norm), (first_value, first_norm) = widen_tree((point, origin), local.dtype)
    # The scale of the loss's values. A value near 0 tells none, so the start's stands in.
    height = abs(value) + jnp.fmin(abs(first_value), 1)
    found = spectrum(local, height)
    probes = jitters(local, found, value), outlooks(local, found, value, height)
    close, far = take_probes(local, found, probes)
    exact_fit = (value == 0) & (first_value > 0)
    noise = measure_noise(found, value, close, exact_fit)
    newton = newton_model(local, found, noise)
    around = survey(found, noise, value, far)

    gain = jnp.maximum(newton.gain - noise.value, 0)
    eps = float(jnp.finfo(point[0].dtype).eps)
    settled = gain <= 4 * eps * height
    smooth = (newton.hidden <= TOLERANCE * height) & jnp.isfinite(noise.value)
    endless = settled & ~newton.near & ~around.turns
    relative = lambda v: jax.tree.map(jnp.divide, v, newton.allowed)
    inward = dot(relative(newton.step), relative(local.x)) < 0
    concave = real_curvature(found, noise) < 0
    hillside = jnp.any(concave & (abs(newton.move) > found.unit))
    falls = around.inflects | (around.tilt > min(_NEGLIGIBLE, eps**0.75) * height)
    # Where the Hessian is not finite, the gradient must also have all but vanished.
    vanished = norm <= 1e-5 * jnp.fmin(first_norm, 1)
    checks = [  # The first that applies is the finding.
        (Finding.NO_HESSIAN, ~found.finite & ~vanished),
        (Finding.ROUGH, ~smooth),
        (Finding.STEP, gain > TOLERANCE**2 * height),
        (Finding.RUNS_OFF, around.fades),
        (Finding.PLATEAU, (endless & inward) | hillside),
        (Finding.RUNS_OFF, endless),
        (Finding.STEP, ~newton.near | (falls & (gain > 0))),
        (Finding.SADDLE, concave.any() | falls),
        (Finding.PLATEAU, ~all_true([~x for x in around.stranded]) & ~exact_fit),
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
        at_noise=(newton.gain <= 0) & landed,
        settled=settled & found.finite,
    )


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
    top = largest(blame)
    number = lambda blame, i: jnp.where((blame == top) & (top > 0), i + 1, 0)
    return largest(jax.tree.map(number, blame, local.numbers())).astype(jnp.int32) - 1

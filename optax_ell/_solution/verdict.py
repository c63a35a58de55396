"""Whether a point is a minimum, which a small gradient alone can't tell.

docs/runs.md states the checks. No scaling of the loss or of a parameter changes them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding
from optax_ell._numerics.box import Box
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import all_true, combine, dot, largest, multiply, tree_where
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.spectrum import TOLERANCE, Spectrum, allowance, extent, spectrum
from optax_ell._solution.surroundings import Noise, look, measure_noise

_PRECISE = 1e-4  # In place of `TOLERANCE`, for a run that can afford it.
_SIGMAS = 4  # A slope is real if it is so many times its noise.
_ROUGH = 1e-3  # Rounding never hides this share of the loss's height.
_FAR = 32  # A parameter runs off if so many Newton steps ahead the slope has not turned.


class Verdict(NamedTuple):
    finding: jax.Array  # MINIMUM, or the first check that failed.
    flat: jax.Array  # Whether some direction is not pinned down.
    culprit: jax.Array  # The coordinate that is most to blame for either.
    precise: jax.Array  # Whether Newton's step is within `_PRECISE`.
    at_noise: jax.Array  # Whether that step is only noise.
    settled: jax.Array  # Whether it would change the value by no more than rounding.
    shortfall: jax.Array  # The share of this gradient that a precise minimum would have.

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
    value, norm, first_value, first_norm = (x.astype(local.dtype) for x in (*point, *origin))
    height = abs(value) + jnp.minimum(abs(first_value), 1)
    found = spectrum(local, height)
    noise = measure_noise(local, found, value)
    allowed = allowance(local, found.size, TOLERANCE)

    # Along each direction: how far is the minimum, and how well does the gradient show it?
    extents = local.each(lambda u: extent(u, allowed), found.directions)
    curvature, convex = abs(found.curvature), found.real & (found.curvature > 0)
    pinned = convex & (noise.slope * extents < curvature)
    newton = jnp.where(pinned, -noise.mean_slope / curvature, 0)
    step = lift(newton, found.directions)
    signal = jnp.maximum(abs(noise.mean_slope) - _SIGMAS * noise.slope, 0)

    def gain(slope: jax.Array) -> jax.Array:
        """What a slope is worth, up to its minimum or to a doubling of the parameters."""
        return slope * jnp.fmin(slope / curvature / 2, 1 / (TOLERANCE * extents))

    ulps = multiply(local.eps, jax.tree.map(jnp.divide, local.x, found.scale))
    rounding = dot(ulps, ulps) + noise.value
    left = jnp.sum(gain(signal)) - rounding
    settled = left <= 4 * jnp.finfo(point[0].dtype).eps * height
    near = extent(step, allowed) <= 1
    around = _look_around(local, found, noise, allowed, step, newton, pinned, extents)
    outward = dot(multiply(around.ahead, local.x), [1 / a**2 for a in allowed]) > 0

    # An unused parameter has no slope anywhere; a saturated one has none only out here.
    stranded = ~all_true([~x for x in around.saturated]) | all_true(found.dead) & around.level
    stranded &= ~((value == 0) & (first_value > 0))
    concave = found.real & ~convex
    sloping = jnp.any(concave & (signal * extents > curvature))
    endless = ~near & ~around.turns & settled
    checks = [  # The first that fails is the finding.
        (Finding.ROUGH, ~(jnp.sum(gain(noise.slope)) <= _ROUGH * height)),
        (Finding.STEP, left > TOLERANCE**2 * height),
        (Finding.RUNS_OFF, endless & outward),
        (Finding.PLATEAU, endless | sloping),
        (Finding.STEP, ~near),
        (Finding.SADDLE, concave.any() | around.falls | (around.fall > 1e-7 * height)),
        (Finding.PLATEAU, stranded),
    ]
    finding = jnp.int32(Finding.MINIMUM)
    for name, failed in reversed(checks):
        finding = jnp.where(failed, int(name), finding)
    # With no second derivatives, a gradient that has all but vanished is all there is.
    blind = jnp.where(norm <= 1e-5 * jnp.minimum(first_norm, 1), 3, int(Finding.NO_HESSIAN))
    finding = jnp.where(found.finite, finding, blind).astype(jnp.int32)

    distance = extent(step, allowance(local, found.size, _PRECISE))
    distance = jnp.maximum(distance, jnp.sqrt(jnp.maximum(left, 0) / (1e-7 * height)))
    inside = True
    if local.box is not None:  # An entry that is about to meet its bound must get there.
        crosses = lambda x, d, a, b: ((x > a) & (x + d < a)) | ((x < b) & (x + d > b))
        inside = all_true([~x for x in jax.tree.map(crosses, local.x, step, *local.box)])
    real_step = lift(jnp.where(pinned, signal / curvature, 0), found.directions)
    at_noise = extent(real_step, allowance(local, found.size, 1e-30)) <= 1

    weights = jnp.where(pinned, 0, 1 / extents)
    weights = jnp.where(finding == int(Finding.STEP), signal / jnp.maximum(curvature, 1e-30), weights)
    weights = jnp.where(finding == int(Finding.ROUGH), gain(noise.slope) / extents, weights)
    blame = tree_where(~near & (finding != int(Finding.ROUGH)), step, lift(weights, found.directions))
    blame = jax.tree.map(lambda b, a, s: jnp.where(s & stranded & near, np.inf, abs(b) / a), blame, allowed, around.saturated)
    top = largest(blame)
    culprit = largest(jax.tree.map(lambda b, i: jnp.where(b == top, i + 1, 0), blame, local.numbers())) - 1
    return Verdict(
        finding=finding,
        flat=~(pinned.all() & found.complete & found.finite),
        culprit=culprit,
        precise=~(distance > 1) & inside,
        at_noise=at_noise & inside & pinned.all(),
        settled=settled & found.finite,
        shortfall=jnp.fmin(jnp.maximum(0.1 / distance, 1e-4), 1e-2),
    )


class _Around(NamedTuple):
    ahead: Vector
    turns: jax.Array
    falls: jax.Array
    fall: jax.Array
    saturated: Vector
    level: jax.Array


def _look_around(local: Local, found: Spectrum, noise: Noise, allowed: Any, step: Any, newton: Any, pinned: Any, extents: Any) -> _Around:
    downhill = jnp.where(noise.mean_slope > 0, -1, 1) / extents
    bent = (found.first > 0) & (abs(found.curvature - found.first) > 0.1 * found.first)
    null = ~bent & ~pinned

    def beyond(chosen: jax.Array) -> Vector:
        way = lift(jnp.where(chosen, downhill, 0), found.directions)
        return combine((8 / jnp.maximum(extent(way, allowed), 1e-30), way))

    long = jax.tree.map(lambda d, a: jnp.where(abs(d) > a, _FAR * d, 0), step, allowed)
    near = extent(step, allowed) <= 1
    ahead, aside = tree_where(near, beyond(bent), long), beyond(null)
    afar = jax.tree.map(lambda d, x, r: jnp.where(d, r / 10 - x, 0), found.dead, local.x, local.noise(0))
    ways = jax.tree.map(lambda a, b, c: jnp.stack([a, b, -b, c]), ahead, aside, afar)
    wanted = jnp.stack([bent.any() | ~near, null.any(), null.any(), null.any()])
    one = lambda x: look(local, combine((1, found.polish), (1, x[0])), x[0], x[1])
    slopes, moves = jax.lax.map(one, (ways, wanted))
    blur = lambda chosen: _SIGMAS * 8 * jnp.sum(jnp.where(chosen, noise.slope / extents, 0))
    saturated = jax.tree.map(lambda d, m: d & ~(m[1] & m[2]) & m[3], found.dead, moves)
    return _Around(
        ahead=ahead,
        turns=slopes[0] > 0,
        falls=slopes[0] < -blur(bent),
        fall=(-jnp.minimum(slopes[1], slopes[2]) - blur(null)) / (8 * TOLERANCE),
        saturated=saturated,
        level=all_true([~(m[1] | m[2]) for m in moves]),
    )

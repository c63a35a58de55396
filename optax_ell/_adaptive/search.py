"""The bounded line search that `ell_lbfgs` and `adaptive_ell_gd` share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.point import Point
from optax_ell._adaptive.trial import Trial, try_step
from optax_ell._numerics.meshes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import divide, dot, magnitude

# With ever larger factors between trials, this many span the range of float64.
MAX_TRIALS = 40
# The largest factor between two trials is multiplied by this at each trial.
_FACTOR_GROWTH = 4
# A tiny step that leaves this share of the slope should have lowered f, if f were exact.
_STILL_DESCENDING = 0.5
# The noise of f is taken as this multiple of one sample of it.
_NOISE_MARGIN = 4
# The search ends once a length that is too long is within this factor of one too short.
_NARROW_BRACKET = 2
# A shorter trial has at most this share of the last length, so that the bracket shrinks.
_MAX_SHRINK = 2 / 3
# Off a steep wall, a shorter trial has this many times the share in which f changed.
_CLIFF_MARGIN = 100
# A parabola is trusted as far as the cubic's term in the slope stays below this share.
_MAX_CUBIC_SHARE = 0.3


class _Bracket(NamedTuple):
    length: jax.Array  # The next to try, or 0 when the search is over.
    too_short: jax.Array
    too_long: jax.Array
    kept: jax.Array  # The length of the lowest acceptable trial, or 0.
    ceiling: jax.Array
    value_noise: jax.Array  # The noise that a trial has shown in f, or 0.


class _Search(NamedTuple):
    trial: Trial
    tried: jax.Array
    bracket: _Bracket


def search(
    point: Point,
    direction: optax.Updates,
    first: jax.Array,
    *,
    enabled: jax.Array,
    steep: Any,
    fallback: Any = np.inf,
) -> tuple[Trial, jax.Array]:
    """Finds a length at which f is finite and has fallen enough.

    Args:
        point: The start of the line.
        direction: A descent direction, with a norm of about 1. Newton's step, if the
            point has one, takes its place.
        first: The first length to try.
        enabled: If False, nothing is tried.
        steep: A step is lengthened while its slope ends above this share of its start.
        fallback: The second length to try, if `first` fails and this is much shorter.

    Returns:
        The last trial and the number of trials. Unless it was accepted, its update is 0.
    """
    size = tree_norm(point.free(point.params)).value
    terms = dot(*jax.tree.map(abs, (point.unit, point.params))) * point.norm
    # Noise is believed only up to half of the digits of f and its first-order terms.
    max_noise = point.eps**0.5 * (abs(point.value) + terms)
    doubling = _doubling_length(point, direction, size)
    zero = jnp.zeros_like(first)
    line = direction, jnp.where(first > doubling, doubling, first), zero
    direction, first, known_noise = _or_newton(point, line, max_noise)
    first = jnp.where(enabled, first, 0)
    fresh = _Bracket(first, zero, zero + np.inf, zero, point.ceiling, known_noise)

    def attempt(state: _Search) -> _Search:
        count, old = state.tried + 1, state.bracket
        trial = try_step(
            point,
            direction,
            old.length,
            size=size,
            ceiling=old.ceiling,
            value_noise=old.value_noise,
        )
        passed = trial.accepted
        # So near the start, a slight rise in f that the slope contradicts is only rounding.
        only_rounding = (trial.extent < point.eps**0.5) & (trial.onward > _STILL_DESCENDING)
        only_rounding &= (trial.value - point.value < max_noise) & (trial.error < np.inf)
        # No slope means that rounding has swallowed the step, unless a bound has bent it.
        swallowed = (trial.slope <= 0) & (trial.share == 1)
        short = jnp.where(passed, trial.onward > steep, swallowed | only_rounding)
        lower = jnp.minimum(old.ceiling, trial.value + point.noise)
        new = old._replace(
            too_short=jnp.where(short, old.length, old.too_short),
            too_long=jnp.where(short, old.too_long, old.length),
            kept=jnp.where(passed, old.length, old.kept),
            ceiling=jnp.where(passed, lower, old.ceiling),
        )
        length = _next_length(trial, new, count, doubling, fallback)
        narrow = (new.too_long <= _NARROW_BRACKET * new.too_short) | (
            count >= MAX_TRIALS - 1
        )
        over = (passed & (narrow | ~short)) | (old.length == old.kept)
        length = jnp.where(narrow, new.kept, length)
        new = new._replace(length=jnp.where(over | (count == MAX_TRIALS), 0, length))

        # Such a rise measures the noise. If noise has failed a longer trial, start over.
        restart = (
            only_rounding
            & (new.kept == 0)
            & (new.too_long < np.inf)
            & (old.value_noise == 0)
        )
        value_noise = jnp.minimum(_NOISE_MARGIN * (trial.value - point.lowest), max_noise)
        restart &= (value_noise > 0) & (count < MAX_TRIALS)
        new = optax.tree.where(restart, fresh._replace(value_noise=value_noise), new)
        return _Search(trial, count, new)

    start = _Search(Trial.blank(point), jnp.int32(0), fresh)
    trial, count, _ = jax.lax.while_loop(
        lambda state: state.bracket.length > 0, attempt, share_mesh(start)
    )
    update = optax.tree.where(trial.accepted, trial.update, start.trial.update)
    return trial._replace(update=update), count


def _or_newton(point: Point, line: Any, max_noise: jax.Array) -> Any:
    """A direction, a first length and the noise of f: Newton's, or else `line`."""
    if point.newton is None:
        return line
    step = point.free(point.newton.step)
    length, noise = (
        tree_norm(step).value,
        jnp.fmin(_NOISE_MARGIN * point.newton.value_noise, max_noise),
    )
    usable = point.has_newton_step & (length > 0) & (length < np.inf)
    return optax.tree.where(usable, (divide(step, length), length, noise), line)


def _doubling_length(point: Point, direction: optax.Updates, size: jax.Array) -> jax.Array:
    """The length that doubles the parameters. Entries with a bound ahead don't count."""
    doubling = jnp.maximum(size, 1)
    if point.box is None:
        return doubling
    open_ended = lambda d, a, b: jnp.where(jnp.isinf(jnp.where(d.real < 0, a, b)), d, 0)
    return doubling / magnitude(jax.tree.map(open_ended, direction, *point.box))


def _next_length(
    trial: Trial, bracket: _Bracket, count: jax.Array, doubling: jax.Array, fallback: Any
) -> jax.Array:
    """The factor between trials grows, so a guess of any magnitude is soon corrected."""
    max_factor = _FACTOR_GROWTH ** count.astype(doubling.dtype)
    shorter = _shorter(trial, max_factor) * trial.share
    shorter = jnp.where((count == 1) & (2 * fallback < trial.length), fallback, shorter)
    length = jnp.sqrt(bracket.too_short) * jnp.sqrt(bracket.too_long)
    length = jnp.where(
        bracket.too_long == np.inf, _longer(trial, max_factor, doubling), length
    )
    return jnp.where(bracket.too_short == 0, shorter, length)


def _shorter(trial: Trial, max_factor: jax.Array) -> jax.Array:
    """The minimum of the cubic through both values and slopes, within limits."""
    a = 3 * (2 * trial.mean - 1 - trial.end)  # The slope is 1 − b·u − a·u².
    b = 1 - trial.end - a
    share = 2 / (b + jnp.sqrt(b**2 + 4 * a))
    share = jnp.where((share > 0) & (share < np.inf), share, 0.5 / (1 - trial.mean))
    known = jnp.isfinite(trial.mean + trial.end + share)
    share = jnp.where(
        known, jnp.clip(share, 1 / _FACTOR_GROWTH / max_factor, _MAX_SHRINK), 1 / max_factor
    )
    # Off a steep wall, all of the change in f comes early in the step. No cubic fits that.
    cliff = _CLIFF_MARGIN * jnp.maximum(jnp.abs(trial.mean), jnp.abs(trial.end))
    return trial.length * jnp.where((cliff > 0) & (cliff < share), cliff, share)


def _longer(trial: Trial, max_factor: jax.Array, doubling: jax.Array) -> jax.Array:
    """Where the slope would reach 0 if it went on falling as it has, within limits.

    A step past `doubling` could leap over a minimum onto a plateau. So it is reached by
    doubling, except as far as the trial shows f to be a parabola.
    """
    falling, fall = trial.accepted & (trial.end < 1), 1 - trial.end
    factor = jnp.where(
        falling, jnp.minimum(1 / fall, _FACTOR_GROWTH * max_factor), max_factor
    )
    longer, limit = trial.length * factor, 2 * trial.length
    limit = jnp.where(doubling > limit, doubling, limit)
    longer = jnp.where(longer > limit, limit, longer)
    cubic = 3 * (abs(2 * trial.mean - 1 - trial.end) + 2 * trial.error)
    trusted = trial.length * jnp.minimum(1 / fall, _MAX_CUBIC_SHARE * fall / cubic)
    longer = jnp.where(falling & (trusted > longer), trusted, longer)
    return jnp.minimum(longer, np.finfo(max_factor.dtype).max / 4)

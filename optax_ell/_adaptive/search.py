"""The bounded line search that `ell_lbfgs` and `adaptive_ell_gd` share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.point import Point
from optax_ell._adaptive.trial import Trial, try_step
from optax_ell._numerics.lanes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import divide, dot, magnitude, tree_where

MAX_TRIALS = 40


class _Bracket(NamedTuple):
    length: jax.Array  # The next to try, or 0 when the search is over.
    too_short: jax.Array
    too_long: jax.Array
    kept: jax.Array  # The length of the lowest acceptable trial, or 0.
    ceiling: jax.Array
    scatter: jax.Array  # The noise that a trial has shown in f, or 0.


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
        direction: A descent direction, with a norm of about 1. A review's step, if the
            point has one, takes its place.
        first: The first length to try.
        enabled: If False, nothing is tried.
        steep: A step is lengthened while its slope ends above this share of its start.
        fallback: The second length to try, if `first` fails and this is much shorter.

    Returns:
        The last trial, whose update is zero unless it was accepted, and their number.
    """
    size = tree_norm(point.free(point.params)).value
    terms = dot(*jax.tree.map(abs, (point.unit, point.params))) * point.norm
    slight = point.eps**0.5 * (abs(point.value) + terms)
    stride = _stride(point, direction, size)
    zero = jnp.zeros_like(first)
    line = direction, jnp.where(first > stride, stride, first), zero
    direction, first, known_noise = _or_advised(point, line, slight)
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
            scatter=old.scatter,
        )
        passed = trial.accepted
        # So near the start, a slight rise in f that the slope contradicts is only rounding.
        blurred = (trial.extent < point.eps**0.5) & (trial.onward > 0.5)
        blurred &= (trial.value - point.value < slight) & (trial.error < np.inf)
        # No slope means that rounding has swallowed the step, unless a bound has bent it.
        lost = (trial.slope <= 0) & (trial.share == 1)
        short = jnp.where(passed, trial.onward > steep, lost | blurred)
        lower = jnp.minimum(old.ceiling, trial.value + point.noise)
        new = old._replace(
            too_short=jnp.where(short, old.length, old.too_short),
            too_long=jnp.where(short, old.too_long, old.length),
            kept=jnp.where(passed, old.length, old.kept),
            ceiling=jnp.where(passed, lower, old.ceiling),
        )
        length = _next_length(trial, new, count, stride, fallback)
        cramped = (new.too_long <= 2 * new.too_short) | (count >= MAX_TRIALS - 1)
        over = (passed & (cramped | ~short)) | (old.length == old.kept)
        length = jnp.where(cramped, new.kept, length)
        new = new._replace(length=jnp.where(over | (count == MAX_TRIALS), 0, length))

        # A blurred rise measures the noise. If that failed a longer trial, start over.
        misled = blurred & (new.kept == 0) & (new.too_long < np.inf) & (old.scatter == 0)
        scatter = jnp.minimum(4 * (trial.value - point.lowest), slight)
        misled &= (scatter > 0) & (count < MAX_TRIALS)
        new = tree_where(misled, fresh._replace(scatter=scatter), new)
        return _Search(trial, count, new)

    start = _Search(Trial.blank(point), jnp.int32(0), fresh)
    trial, count, _ = jax.lax.while_loop(
        lambda state: state.bracket.length > 0, attempt, share_mesh(start)
    )
    update = tree_where(trial.accepted, trial.update, start.trial.update)
    return trial._replace(update=update), count


def _or_advised(point: Point, line: Any, slight: jax.Array) -> Any:
    """A direction, a first length and the noise of f: those of a review, or else `line`."""
    if point.advice is None:
        return line
    step = point.free(point.advice.step)
    length, noise = tree_norm(step).value, jnp.fmin(4 * point.advice.noise, slight)
    usable = point.advised & (length > 0) & (length < np.inf)
    return tree_where(usable, (divide(step, length), length, noise), line)


def _stride(point: Point, direction: optax.Updates, size: jax.Array) -> jax.Array:
    """The length that doubles the parameters. Entries with a bound ahead don't count."""
    stride = jnp.maximum(size, 1)
    if point.box is None:
        return stride
    open_ended = lambda d, a, b: jnp.where(jnp.isinf(jnp.where(d.real < 0, a, b)), d, 0)
    return stride / magnitude(jax.tree.map(open_ended, direction, *point.box))


def _next_length(
    trial: Trial, bracket: _Bracket, count: jax.Array, stride: jax.Array, fallback: Any
) -> jax.Array:
    """The pace quickens, so that a guess of any magnitude is soon corrected."""
    pace = 4 ** count.astype(stride.dtype)
    shorter = _shorter(trial, pace) * trial.share
    shorter = jnp.where((count == 1) & (2 * fallback < trial.length), fallback, shorter)
    length = jnp.sqrt(bracket.too_short) * jnp.sqrt(bracket.too_long)
    length = jnp.where(bracket.too_long == np.inf, _longer(trial, pace, stride), length)
    return jnp.where(bracket.too_short == 0, shorter, length)


def _shorter(trial: Trial, pace: jax.Array) -> jax.Array:
    """The minimum of the cubic through both values and slopes, within limits."""
    a = 3 * (2 * trial.mean - 1 - trial.end)  # The slope is 1 − b·u − a·u².
    b = 1 - trial.end - a
    share = 2 / (b + jnp.sqrt(b**2 + 4 * a))
    share = jnp.where((share > 0) & (share < np.inf), share, 0.5 / (1 - trial.mean))
    known = jnp.isfinite(trial.mean + trial.end + share)
    share = jnp.where(known, jnp.clip(share, 0.25 / pace, 2 / 3), 1 / pace)
    # Off a steep wall all of the change in f came early, which no cubic can follow.
    cliff = 100 * jnp.maximum(jnp.abs(trial.mean), jnp.abs(trial.end))
    return trial.length * jnp.where((cliff > 0) & (cliff < share), cliff, share)


def _longer(trial: Trial, pace: jax.Array, stride: jax.Array) -> jax.Array:
    """Where the slope would reach 0 if it went on falling as it has, within limits.

    A step past `stride` could leap over a minimum onto a plateau. So it is reached by
    doubling, except as far as the trial shows f to be a parabola.
    """
    falling, fall = trial.accepted & (trial.end < 1), 1 - trial.end
    factor = jnp.where(falling, jnp.minimum(1 / fall, 4 * pace), pace)
    longer, limit = trial.length * factor, 2 * trial.length
    limit = jnp.where(stride > limit, stride, limit)
    longer = jnp.where(longer > limit, limit, longer)
    # Up to there, the cubic's term in the slope is at most 0.3 of the parabola's.
    cubic = 3 * (abs(2 * trial.mean - 1 - trial.end) + 2 * trial.error)
    trusted = trial.length * jnp.minimum(1 / fall, 0.3 * fall / cubic)
    longer = jnp.where(falling & (trusted > longer), trusted, longer)
    return jnp.minimum(longer, np.finfo(pace.dtype).max / 4)

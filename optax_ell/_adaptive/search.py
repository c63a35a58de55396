"""The bounded line search that `ell_lbfgs` and `adaptive_ell_gd` share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.point import Point
from optax_ell._numerics.lanes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import (
    cast_like,
    combine,
    divide,
    dot,
    magnitude,
    tree_where,
)

MAX_TRIALS = 40
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual fraction of the first-order decrease.


class Trial(NamedTuple):
    """A point on the line. `mean` and `end` are slopes relative to the start's."""

    length: jax.Array
    update: optax.Updates
    value: jax.Array
    grad: optax.Updates  # As `jax.grad` gives it.
    slope: jax.Array  # The rate of descent at the start, per unit of `length` and of s.
    mean: jax.Array
    end: jax.Array
    onward: jax.Array  # `end`, less the entries that a bound has stopped.
    share: jax.Array  # The share of `length` that the bounds have left.
    error: jax.Array  # The uncertainty that rounding leaves in `mean`.
    extent: jax.Array  # ‖update‖/‖params‖, of the free entries.
    accepted: jax.Array


class _Search(NamedTuple):
    trial: Trial
    tried: jax.Array
    length: jax.Array  # The next to try, or 0 when the search is over.
    too_short: jax.Array
    too_long: jax.Array
    kept: jax.Array  # The length of the lowest acceptable trial, or 0.
    ceiling: jax.Array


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
        direction: A descent direction, with a norm of about 1.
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

    def attempt(state: _Search) -> _Search:
        count, length = state.tried + 1, state.length
        trial = _try(point, direction, length, size, state.ceiling)
        passed = trial.accepted
        # So near the start, a slight rise in f that the slope contradicts is only rounding.
        blurred = (trial.extent < point.eps**0.5) & (trial.onward > 0.5)
        blurred &= (trial.value - point.value < slight) & (trial.error < np.inf)
        # No slope means that rounding has swallowed the step, unless a bound has bent it.
        lost = (trial.slope <= 0) & (trial.share == 1)
        short = jnp.where(passed, trial.onward > steep, lost | blurred)
        too_short = jnp.where(short, length, state.too_short)
        too_long = jnp.where(short, state.too_long, length)
        kept = jnp.where(passed, length, state.kept)
        lower = jnp.minimum(state.ceiling, trial.value + point.noise)

        # The pace quickens, so that a guess of any magnitude is soon corrected.
        pace = 4 ** count.astype(length.dtype)
        shorter = _shorter(trial, pace) * trial.share
        shorter = jnp.where((count == 1) & (2 * fallback < length), fallback, shorter)
        longer = _longer(trial, pace, stride)
        new = jnp.sqrt(too_short) * jnp.sqrt(too_long)
        new = jnp.where(too_long == np.inf, longer, new)
        new = jnp.where(too_short == 0, shorter, new)
        cramped = (too_long <= 2 * too_short) | (count >= MAX_TRIALS - 1)
        over = (
            (passed & (cramped | ~short)) | (length == state.kept) | (count == MAX_TRIALS)
        )
        new = jnp.where(over, 0, jnp.where(cramped, kept, new))
        ceiling = jnp.where(passed, lower, state.ceiling)
        return _Search(trial, count, new, too_short, too_long, kept, ceiling)

    zero, nothing = jnp.zeros_like(first), optax.tree.zeros_like(point.updates)
    no_grad = optax.tree.zeros_like(point.params)
    scalars: list[Any] = [zero] * 7 + [zero > 0]
    blank = Trial(zero, nothing, zero, no_grad, *scalars)
    first = jnp.where(enabled, jnp.where(first > stride, stride, first), 0)
    start = _Search(blank, jnp.int32(0), first, zero, zero + np.inf, zero, point.ceiling)
    trial, count, *_ = jax.lax.while_loop(
        lambda state: state.length > 0, attempt, share_mesh(start)
    )
    return trial._replace(update=tree_where(trial.accepted, trial.update, nothing)), count


def _stride(point: Point, direction: optax.Updates, size: jax.Array) -> jax.Array:
    """The length that doubles the parameters. A longer step could leap over a minimum
    onto a plateau, so it is reached by doubling. Entries with a bound ahead don't count.
    """
    stride = jnp.maximum(size, 1)
    if point.box is None:
        return stride
    open_ended = lambda d, a, b: jnp.where(jnp.isinf(jnp.where(d.real < 0, a, b)), d, 0)
    return stride / magnitude(jax.tree.map(open_ended, direction, *point.box))


def _try(
    point: Point, direction: Any, length: jax.Array, size: jax.Array, ceiling: jax.Array
) -> Trial:
    """Judges the step that rounding and the bounds leave, not the one that was meant."""
    aim = cast_like(combine((1, point.params), (length, direction)), point.params)
    update, there = _reach(point, aim)
    value, grad = jax.value_and_grad(point.fun)(there)
    value = value.astype(point.value.dtype)

    step = divide(update, length)
    slope = -dot(point.unit, step)
    uphill = divide(point.free(optax.tree.conj(grad)), point.norm)
    if point.box is not None:  # A slope against a bound may be infinite, as that of √x is.
        tame = lambda held, g: jnp.where(held & jnp.isinf(g), 0, g)
        uphill = jax.tree.map(tame, point.box.held(there, grad), uphill)
    end = onward = -dot(uphill, step) / slope
    share = jnp.ones_like(length)
    if point.box is not None:
        stopped = jax.tree.map(jnp.not_equal, aim, point.box.clip(aim))
        cut = jax.tree.map(lambda stopped, x: jnp.where(stopped, x, 0), stopped, step)
        onward = end + dot(uphill, cut) / slope
        share = jnp.where(dot(cut, cut) > 0, jnp.minimum(magnitude(step), 0.99), 1)
    mean = (point.value - value) / point.norm / (length * slope)
    # Where rounding hides the change in f, the slopes at both ends stand in for it.
    mean = jnp.where(jnp.abs(point.value - value) <= point.noise, (1 + end) / 2, mean)
    # A sum over a whole tree is finite only if every entry is.
    finite = jnp.isfinite(value) & jnp.isfinite(end) & jnp.isfinite(slope)
    error = jnp.where(finite, point.noise / point.norm / (length * slope), np.inf)
    extent = magnitude(step) * (length / size)
    accepted = finite & (slope > 0) & (mean >= SUFFICIENT_DECREASE) & (value <= ceiling)
    slopes = slope, mean, end, onward
    return Trial(length, update, value, grad, *slopes, share, error, extent, accepted)


def _reach(point: Point, aim: optax.Params) -> tuple[optax.Updates, optax.Params]:
    """An update towards `aim`, and the very point that the caller will make of it."""
    box = point.box
    target = aim if box is None else box.project(aim)
    update = cast_like(jax.tree.map(jnp.subtract, target, point.params), point.updates)
    if box is None:
        return update, optax.apply_updates(point.params, update)
    # Rounding must not leave an entry short of its bound, so overshoot it and clip.
    past = lambda u, a, t: jnp.where(a == t, u, u * (1 + 2 * float(jnp.finfo(u.dtype).eps)))
    update = jax.tree.map(past, update, aim, target)
    return update, box.project(optax.apply_updates(point.params, update))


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
    """Where the slope would reach 0 if it went on falling as it has, within limits."""
    falling = trial.accepted & (trial.end < 1)
    factor = jnp.where(falling, jnp.minimum(1 / (1 - trial.end), 4 * pace), pace)
    longer, limit = trial.length * factor, 2 * trial.length
    limit = jnp.where(stride > limit, stride, limit)
    return jnp.minimum(
        jnp.where(longer > limit, limit, longer), np.finfo(pace.dtype).max / 4
    )

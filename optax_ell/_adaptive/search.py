"""The bounded backtracking search behind `adaptive_ell_gd`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.trees import cast_like, combine, divide, dot

MAX_TRIALS = 40
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual fraction of the first-order decrease.


class Line(NamedTuple):
    """f along `direction` from `params`, with slopes in units of the gradient norm."""

    evaluate: Callable[[optax.Params], tuple[jax.Array, optax.Updates]]
    params: optax.Params
    direction: optax.Updates
    value: jax.Array
    grad_norm: jax.Array
    unit_grad: optax.Updates
    no_update: optax.Updates  # Zeros, in the dtypes that an update must have.
    noise: jax.Array  # Changes in f below this may be rounding.
    ceiling: jax.Array  # No value above this is accepted.


class Trial(NamedTuple):
    """A point on the line. `mean` and `end` are slopes relative to the start's."""

    length: jax.Array
    update: optax.Updates
    value: jax.Array
    grad: optax.Updates
    slope: jax.Array  # The rate of descent at the start, per unit of `length`.
    mean: jax.Array
    end: jax.Array
    accepted: jax.Array


class _Search(NamedTuple):
    trial: Trial
    tried: jax.Array
    length: jax.Array
    too_short: jax.Array  # The longest trial that rounding left with no descent.
    too_long: jax.Array  # The shortest trial that was rejected.


def search(
    line: Line, first: jax.Array, fallback: jax.Array, enabled: jax.Array
) -> tuple[Trial, jax.Array]:
    """Tries `first`, then `fallback` if much shorter, then ever shorter lengths.

    Returns the last trial and the number of evaluations.
    """
    zero, nothing = jnp.zeros_like(first), optax.tree.zeros_like(line.params)

    def unfinished(state: _Search) -> jax.Array:
        has_room = (state.too_long > 2 * state.too_short) & (state.length > 0)
        return enabled & ~state.trial.accepted & has_room & (state.tried < MAX_TRIALS)

    def attempt(state: _Search) -> _Search:
        trial = _try(line, state.length)
        count, length, moved = state.tried + 1, state.length, ~(trial.slope <= 0)
        too_short = jnp.where(moved, state.too_short, length)
        too_long = jnp.where(moved, length, state.too_long)

        # The pace quickens, so that a guess of any magnitude is soon corrected.
        pace = 4 ** -count.astype(length.dtype)
        parabola = jnp.clip(0.5 / (1 - trial.mean), pace / 4, 0.5)
        shorter = length * jnp.where(jnp.isfinite(trial.mean + trial.end), parabola, pace)
        shorter = jnp.where((count == 1) & (2 * fallback < length), fallback, shorter)
        between = jnp.sqrt(too_short) * jnp.sqrt(too_long)
        longer = jnp.where(too_long == np.inf, length / pace, between)
        length = jnp.where(moved & (too_short == 0), shorter, longer)
        return _Search(trial, count, length, too_short, too_long)

    blank = Trial(zero, line.no_update, line.value, nothing, zero, zero, zero, zero > 0)
    start = _Search(blank, jnp.zeros((), jnp.int32), first, zero, zero + np.inf)
    final = jax.lax.while_loop(unfinished, attempt, start)
    return final.trial, final.tried


def _try(line: Line, length: jax.Array) -> Trial:
    """Judges the step that is left after rounding, which may differ from the one meant."""
    aim = cast_like(combine((1, line.params), (length, line.direction)), line.params)
    # A plain sum of stored numbers, so the caller's sum gives this very point.
    update = cast_like(jax.tree.map(jnp.subtract, aim, line.params), line.no_update)
    value, grad = line.evaluate(optax.apply_updates(line.params, update))

    step = divide(update, length)
    slope = -dot(line.unit_grad, step)
    end = -dot(divide(optax.tree.conj(grad), line.grad_norm), step) / slope
    mean = (line.value - value) / line.grad_norm / (length * slope)
    # Where rounding hides the change in f, the slopes at both ends stand in for it.
    mean = jnp.where(jnp.abs(line.value - value) <= line.noise, (1 + end) / 2, mean)
    # A sum over a whole tree is finite only if every entry is.
    finite = jnp.isfinite(value) & jnp.isfinite(end) & jnp.isfinite(slope)
    lower = (mean >= SUFFICIENT_DECREASE) & (value <= line.ceiling)
    return Trial(
        length, update, value, grad, slope, mean, end, finite & (slope > 0) & lower
    )

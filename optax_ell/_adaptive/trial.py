"""One point on the line of a search, and whether it is good enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.point import Point
from optax_ell._numerics.trees import cast_like, combine, divide, dot, magnitude

SUFFICIENT_DECREASE = 1e-4  # Armijo's usual fraction of the first-order decrease.
_MAX_CUT_SHARE = 0.99  # For a step that a bound has cut, since a share of 1 means uncut.


class Trial(NamedTuple):
    """A point on the line. Below, s is the gradient norm at the line's start."""

    length: jax.Array
    update: optax.Updates
    value: jax.Array
    grad: optax.Updates  # As `jax.grad` gives it.
    slope: jax.Array  # The rate of descent at the start, per unit of `length` and of s.
    mean: jax.Array  # The mean slope over the step, as a share of the slope at its start.
    end: jax.Array  # The slope at the step's end, likewise.
    onward: jax.Array  # `end`, less the entries that a bound has stopped.
    share: jax.Array  # The share of `length` that the bounds have left.
    error: jax.Array  # The uncertainty that rounding leaves in `mean`.
    extent: jax.Array  # ‖update‖/‖params‖, of the free entries.
    accepted: jax.Array

    @classmethod
    def blank(cls, point: Point) -> "Trial":
        zero = jnp.zeros_like(point.norm)
        update, grad = optax.tree.zeros_like((point.updates, point.params))
        zeros = cls(*[zero] * len(cls._fields))
        return zeros._replace(update=update, grad=grad, accepted=zero > 0)


def try_step(
    point: Point,
    direction: Any,
    length: jax.Array,
    *,
    size: jax.Array,
    ceiling: jax.Array,
    value_noise: jax.Array,
) -> Trial:
    """Evaluates a step as rounding and the bounds leave it, and tests its decrease.

    Args:
        point: The start of the line.
        direction: The line's direction.
        length: How far to go.
        size: The norm of the free parameters.
        ceiling: The highest value to accept.
        value_noise: The measured noise of f, or 0. Within it, the gradients decide.
    """
    aim = cast_like(combine((1, point.params), (length, direction)), point.params)
    update, there = _reach(point, aim)
    value, grad = jax.value_and_grad(point.fun)(there)
    value = value.astype(point.value.dtype)

    step = divide(update, length)
    slope = -dot(point.unit, step)
    uphill = divide(point.free(optax.tree.conj(grad)), point.norm)
    if point.box is not None:  # A slope against a bound may be infinite, as that of √x is.
        drop_infinite = lambda active, g: jnp.where(active & jnp.isinf(g), 0, g)
        uphill = jax.tree.map(drop_infinite, point.box.active(there, grad), uphill)
    end = onward = -dot(uphill, step) / slope
    share = jnp.ones_like(length)
    if point.box is not None:
        stopped = jax.tree.map(jnp.not_equal, aim, point.box.clip(aim))
        cut = jax.tree.map(lambda stopped, x: jnp.where(stopped, x, 0), stopped, step)
        onward = end + dot(uphill, cut) / slope
        share = jnp.where(
            dot(cut, cut) > 0, jnp.minimum(magnitude(step), _MAX_CUT_SHARE), 1
        )

    # Where noise hides the change in f, the slopes at both ends stand in for it.
    flatter = point.has_newton_step | (dot(uphill, uphill) < 1)
    within_noise = (abs(value - point.lowest) < value_noise) & flatter
    hidden = within_noise | (abs(point.value - value) <= point.noise)
    as_slope = lambda change: change / point.norm / (length * slope)
    mean = jnp.where(hidden, (1 + end) / 2, as_slope(point.value - value))
    # A sum over a whole tree is finite only if every entry is.
    finite = jnp.isfinite(value) & jnp.isfinite(end) & jnp.isfinite(slope)
    sufficient_decrease = finite & (slope > 0) & (mean >= SUFFICIENT_DECREASE)
    return Trial(
        length=length,
        update=update,
        value=value,
        grad=grad,
        slope=slope,
        mean=mean,
        end=end,
        onward=onward,
        share=share,
        error=jnp.where(finite, as_slope(jnp.maximum(point.noise, value_noise)), np.inf),
        extent=magnitude(step) * (length / size),
        accepted=sufficient_decrease & (within_noise | (value <= ceiling)),
    )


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

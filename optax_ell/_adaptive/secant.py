"""Secant pairs: a step, and the change in the gradient over it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._adaptive.point import Point
from optax_ell._adaptive.trial import Trial
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, divide, dot, magnitude

# Two steps count as lying on one quadratic if the curvature errs by at most this share.
_MISMATCH = 0.04
# The slope along a step tracks the gradient norm only while gradients keep this cosine.
_ALIGNED = 0.9


class Pair(NamedTuple):
    """A pair in a form that stays in range at any gradient norm s. Zeros mean no pair."""

    step: Any  # A unit vector.
    change: Any  # A unit vector.
    cosine: jax.Array
    length: jax.Array  # s·‖step‖/‖change‖: s over the curvature.


class Outcome(NamedTuple):
    """What an accepted trial did to the gradient."""

    step: Any  # Over the trial's length.
    change: Any  # Over s.
    norm: jax.Array
    aligned: jax.Array

    @classmethod
    def of(cls, point: Point, trial: Trial) -> "Outcome":
        grad = point.free(optax.tree.conj(trial.grad))
        norm, grad = tree_norm(grad).value, divide(grad, point.norm)
        aligned = dot(point.unit, grad) > _ALIGNED * (norm / point.norm)
        change = combine((1, grad), (-1, point.unit))
        return cls(divide(trial.update, trial.length), change, norm, aligned)


def next_pair(last: Pair, outcome: Outcome, length: jax.Array, allowed: Any) -> Pair:
    """The pair of a step of this `length`, made conjugate to `last` where that is sound.

    Less its part along the last step, a step starts where an exact line search would
    have left it. On a quadratic that gives conjugate gradients for free (Vlček and
    Lukšan, 2013). Elsewhere it would mislead, and the step is used as it was taken.
    """
    step, change = outcome.step, outcome.change
    cosine = jnp.where(last.cosine > 0, last.cosine, 1)
    a, b = dot(step, last.change) / cosine, dot(last.step, change) / cosine
    stiffness, whole = length / last.length, dot(step, change)
    rest = whole - a * b * cosine
    # On one quadratic the mismatch is 0. It leaves an error in `rest`, which is a small
    # difference: if that error prevailed, a false, tiny curvature would cause a leap.
    mismatch = abs(stiffness * a - b)
    error = mismatch * jnp.maximum(mismatch / stiffness, abs(a)) * cosine
    sound = error < _MISMATCH * rest
    sound &= allowed & (last.cosine > 0) & (rest > jnp.finfo(rest.dtype).eps ** 0.5 * whole)
    step = combine((1, step), (jnp.where(sound, -a, 0), last.step))
    change = combine((1, change), (jnp.where(sound, -b, 0), last.change))
    distance, size = magnitude(step), magnitude(change)
    cosine = jnp.where(sound, rest, whole) / distance / size
    return Pair(
        divide(step, distance), divide(change, size), cosine, length * distance / size
    )

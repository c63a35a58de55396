"""When a running lane halts for an optimality check.

A run can give up only at a check, and `decisions` says whether it does. Each schedule's
`is_due` lists what brings on a check. The patience delays only the checks for idle steps.
A lane also gets a check whenever it has an ending, such as its last step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._findings import MAX_DENSE
from optax_ell._numerics.trees import all_true
from optax_ell._result import Iterate
from optax_ell._solution.classify import Verdict
from optax_ell._solution.krylov import MAX_PRODUCTS
from optax_ell._solution.scales import loss_scale
from optax_ell._solution.tolerances import GAIN_TOL

# Both schedules.

# The gradient norm that counts as small at first: SciPy's default tolerance for BFGS. A
# small gradient brings on a check, and `decisions` may accept a minimum for it.
FIRST_GRAD_TOL = 1e-5
# That check sets the next `grad_tol`, so that `Verdict.distance` would fall to this if it
# is proportional to the gradient norm. The next check is then likely to be the last.
TARGET_DISTANCE = 0.1
# The next `grad_tol` is at most this share of the gradient norm, to keep checks few.
MAX_GRAD_TOL_SHARE = 1e-2
# It is at least this share, since the distance is only an estimate.
MIN_GRAD_TOL_SHARE = 1e-4
# The value has fallen if it is lower by this many roundings, which a long sum may lose.
FALL_ROUNDINGS = 8

# `NewtonSchedule`, for the default optimizer.

# The idle steps before the first check. Newton's step then does better than more steps.
NEWTON_PATIENCE = 1
# Each check that idling brought on multiplies the patience by this, to keep them few.
NEWTON_PATIENCE_GROWTH = 2
# The patience stops at more steps than a run can take, so that it never overflows.
MAX_PATIENCE = 2**29
# A check is also due once the steps since the last one have cost as much as this many
# checks. So these periodic checks add at most half to the work.
CHECKS_WORTH_OF_STEPS = 2
# The preconditioner is outdated after this many times the fall that its check predicted.
UNEXPECTED_FALL = 10
# A fall below this share of the loss scale outdates nothing, as a minimum may have it left.
SLIGHT_FALL = GAIN_TOL
# A gradient is badly scaled if an entry is this many times smaller than its norm. That
# entry then adds only a few float32 roundings to the slope along the gradient.
BAD_SCALING = 1000
# The gradients that a check typically takes for its probes.
PROBE_COST = 8

# `PlainSchedule`, for any other optimizer.

# The idle steps before the first check: enough for momentum to turn round.
PLAIN_PATIENCE = 16
# Each check that idling brought on multiplies the patience by this. A scan has few checks.
PLAIN_PATIENCE_GROWTH = 4
# A step that lowers the gradient norm to this share is not idle, though rounding may hide
# its fall.
GRADIENT_PROGRESS = 0.5


class NewtonSchedule(NamedTuple):
    """For a line search that takes each check's Newton step and preconditioner.

    Checks help such a run, so they come early. A step is idle if the value doesn't fall.
    A failed search brings on a check at once, whatever the patience. If the first search
    after a check fails, the next check sees the same point, and so it ends the run.
    """

    grad_tol: jax.Array
    patience: jax.Array
    idle_steps: jax.Array
    value: jax.Array  # When it last fell.
    start_value: jax.Array
    outdated_below: jax.Array  # The value below which the preconditioner is outdated.
    checked_value: jax.Array  # The lowest at any check.
    checked_at: jax.Array  # The step of the last check.

    @classmethod
    def first(cls, point: Iterate, start_value: Any, check_now: Any) -> "NewtonSchedule":
        return cls(
            grad_tol=jnp.full_like(point.grad_norm, FIRST_GRAD_TOL),
            patience=jnp.int32(NEWTON_PATIENCE),
            # A check before any step uses up the first patience.
            idle_steps=jnp.where(check_now, jnp.int32(NEWTON_PATIENCE), 0),
            value=point.value,
            start_value=start_value,
            outdated_below=jnp.full_like(point.value, -np.inf),
            checked_value=jnp.full_like(point.value, np.inf),
            checked_at=point.num_steps,
        )

    def after_step(self, point: Iterate, stepped: jax.Array) -> "NewtonSchedule":
        fell = _fell(point.value, self.value, loss_scale(self.value, self.start_value))
        return self._replace(
            idle_steps=jnp.where(fell, 0, self.idle_steps + stepped.astype(np.int32)),
            value=jnp.where(fell, point.value, self.value),
        )

    def is_due(self, point: Iterate, search_failed: Any) -> jax.Array:
        interval = CHECKS_WORTH_OF_STEPS * _check_cost(point.params)
        return (
            (point.grad_norm <= self.grad_tol)
            | (self.idle_steps >= self.patience)
            | search_failed
            # The scales of a plateau that the run has left would make it crawl.
            | (point.value < self.outdated_below)
            | (point.num_steps - self.checked_at >= interval)
        )

    def after_check(self, point: Iterate, verdict: Verdict) -> "NewtonSchedule":
        idled = self.idle_steps >= self.patience
        patience = jnp.where(idled, NEWTON_PATIENCE_GROWTH, 1) * self.patience
        patience = jnp.minimum(patience, MAX_PATIENCE)
        # If an unexpected fall brought this check on, expect as much again. Otherwise a
        # long descent would be checked at every step.
        surprised = point.value < self.outdated_below
        expected = verdict.gain + jnp.where(surprised, self.checked_value - point.value, 0)
        slight = SLIGHT_FALL * loss_scale(point.value, self.start_value)
        outdated_below = point.value - UNEXPECTED_FALL * expected - slight
        return self._replace(
            grad_tol=_tightened(self.grad_tol, point, verdict),
            patience=patience,
            # Near an isolated minimum Newton's step should be the last. So the patience
            # counts as used up, and the next check comes at once unless the value falls.
            idle_steps=jnp.where(verdict.minimum & ~verdict.flat, patience, 0),
            outdated_below=outdated_below.astype(point.value.dtype),
            checked_value=jnp.fmin(self.checked_value, point.value),
            checked_at=point.num_steps,
        )


class PlainSchedule(NamedTuple):
    """For an optimizer that gains nothing from a check, so they are rare.

    A step is idle if it lowers neither the value nor, by half, the gradient norm.
    """

    grad_tol: jax.Array
    patience: jax.Array
    idle_steps: jax.Array
    value: jax.Array  # When it last fell.
    grad_norm: jax.Array  # At the last step that was not idle.
    checks_left: jax.Array  # Of those that this schedule may bring on.

    @classmethod
    def first(cls, point: Iterate, checks_left: int) -> "PlainSchedule":
        return cls(
            grad_tol=jnp.full_like(point.grad_norm, FIRST_GRAD_TOL),
            patience=jnp.int32(PLAIN_PATIENCE),
            idle_steps=jnp.int32(0),
            value=point.value,
            grad_norm=point.grad_norm,
            checks_left=jnp.int32(checks_left),
        )

    def after_step(self, point: Iterate, stepped: jax.Array) -> "PlainSchedule":
        fell = _fell(point.value, self.value, abs(self.value))
        progress = fell | (point.grad_norm < GRADIENT_PROGRESS * self.grad_norm)
        return self._replace(
            idle_steps=jnp.where(progress, 0, self.idle_steps + stepped.astype(np.int32)),
            value=jnp.where(fell, point.value, self.value),
            grad_norm=jnp.where(progress, point.grad_norm, self.grad_norm),
        )

    def is_due(self, point: Iterate, search_failed: Any) -> jax.Array:
        wanted = (point.grad_norm <= self.grad_tol) | (self.idle_steps >= self.patience)
        # The check at a zero gradient always ends the run, so it needs no allowance.
        return (wanted & (self.checks_left > 0)) | (point.grad_norm == 0)

    def after_check(self, point: Iterate, verdict: Verdict) -> "PlainSchedule":
        idled = self.idle_steps >= self.patience
        checks_left = self.checks_left - 1
        grad_tol = _tightened(self.grad_tol, point, verdict)
        return self._replace(
            grad_tol=jnp.where(checks_left > 0, grad_tol, 0),
            patience=jnp.where(idled, PLAIN_PATIENCE_GROWTH, 1) * self.patience,
            checks_left=checks_left,
        )


def is_badly_scaled(grad: Any, norm: jax.Array) -> jax.Array:
    """Whether a step along `grad` would all but ignore an entry that has a slope."""
    if _size(grad) > MAX_DENSE:  # Some are then small by chance, and a check is costly.
        return jnp.zeros((), bool)
    counts = lambda g: (g == 0) | (abs(g).astype(norm.dtype) >= norm / BAD_SCALING)
    return ~all_true(jax.tree.map(counts, grad))


def _fell(value: jax.Array, earlier: jax.Array, scale: jax.Array) -> jax.Array:
    return value < earlier - FALL_ROUNDINGS * jnp.finfo(value.dtype).eps * scale


def _tightened(grad_tol: jax.Array, point: Iterate, verdict: Verdict) -> jax.Array:
    share = TARGET_DISTANCE / verdict.distance
    share = jnp.clip(share, MIN_GRAD_TOL_SHARE, MAX_GRAD_TOL_SHARE)
    return jnp.where(point.grad_norm <= grad_tol, point.grad_norm * share, grad_tol)


def _check_cost(params: Any) -> int:
    """In gradients and Hessian products: those of two Hessians, or of three solves."""
    size = _size(params)
    return PROBE_COST + (2 * size if size <= MAX_DENSE else 3 * MAX_PRODUCTS)


def _size(tree: Any) -> int:
    return sum(x.size for x in jax.tree.leaves(tree))

"""The loop that both drivers share: one step, when to stop, and what to return."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.history import History
from optax_ell._drivers.optimizer import call_update
from optax_ell._drivers.problem import Evaluation, position
from optax_ell._drivers.settings import Settings
from optax_ell._numerics.lanes import any_lane, lazy_where, own_lane
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import all_finite, count_changes, tree_equal, tree_where
from optax_ell._result import Iterate, Pauses, Result, Status

# Steps granted, and not kept, to learn whether a run that ends non-finite would recover.
_OVERTIME = 32


class Objective(Protocol):
    """What a driver minimizes. `order` is the order of its rows, if it has one."""

    stochastic: bool
    tol: Any

    def order(self, step: jax.Array, previous: Any) -> Any:
        """The order at this step. `previous` is None at the start of a call."""

    def evaluate(self, params: Any, step: jax.Array, order: Any) -> Evaluation: ...

    def value_fn(self, step: jax.Array, order: Any) -> Callable[..., jax.Array]:
        """The function that a line search sees during this step."""

    def recall(
        self, opt_state: Any, evaluate: Callable[[], Evaluation], old: Iterate
    ) -> Any:
        """The evaluation that `opt_state` has stored, or else `evaluate()`."""

    def complete(self, point: Iterate) -> Iterate:
        """Fills in what `recall` left out, before a user sees the point."""

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        """The point as it should be reported, and whether it has converged."""


class Carry(NamedTuple):
    """A run between two steps. In a lane that has stopped, the first three are junk."""

    head: Iterate  # Where the optimizer is, even if the loss is not finite there.
    grad: optax.Updates
    order: Any
    good: Iterate  # The last point with a finite evaluation.
    pauses: Pauses
    status: jax.Array  # What the run would report if it ended now.
    running: jax.Array


def begin(objective: Objective, settings: Settings, start: Any) -> tuple[Carry, History]:
    """Evaluates the start, which is parameters or a `Result`."""
    if isinstance(start, Result):
        params, opt_state = start.params, start.opt_state
        count, pauses = start.num_steps, start._pauses
    else:
        params, opt_state = start, settings.optimizer.init(start)
        count = jnp.zeros((), jnp.int32)
        pauses = Pauses(count, count)
    order = objective.order(count, None)
    evaluation = objective.evaluate(params, count, order)
    head, finite, converged = _inspect(objective, evaluation, params, count, opt_state)
    valid = all_finite(params)
    status = _status(finite & valid, converged)
    # Another batch may be finite where this one is not.
    running = valid & jnp.where(finite, ~converged, objective.stochastic)
    running &= settings.max_steps > 0
    pauses = pauses._replace(current=jnp.where(converged, 0, pauses.current))
    carry = Carry(head, evaluation.grad, order, head, pauses, status, running)
    return carry, History.begin(settings, objective.complete, head, start)


def iterate(
    objective: Objective, settings: Settings, carry: Carry, history: History
) -> tuple[Carry, History]:
    """Takes steps until every lane has stopped."""

    def advance(state: tuple[Carry, History, jax.Array]) -> Any:
        old, history, turn = state
        carry = step(
            objective, settings, history.trace.first_step + settings.max_steps, old
        )
        if settings.bar is not None:
            settings.bar.tick(turn + 1)
        return carry, log(objective, settings, old, carry, history), turn + 1

    busy = lambda state: any_lane(state[0].running)
    carry, history, _ = jax.lax.while_loop(busy, advance, (carry, history, jnp.int32(0)))
    return carry._replace(status=_final_status(objective, carry)), history


def log(
    objective: Objective, settings: Settings, old: Carry, new: Carry, history: History
) -> History:
    """Adds the step from `old` to `new` to the history."""
    count = new.head.num_steps
    return history.add(settings, objective.complete, new.good, count, old.running)


def step(objective: Objective, settings: Settings, end: jax.Array, carry: Carry) -> Carry:
    """One step of every running lane. It is the last one if it reaches step `end`."""
    active, good = own_lane(carry.running), carry.good
    params, opt_state, valid, still = _update(objective, settings, carry, active)
    count = carry.head.num_steps + 1
    order = objective.order(count, carry.order)
    fresh = lambda: objective.evaluate(params, count, order)
    evaluation = objective.recall(opt_state, fresh, good)
    head, finite, converged = _inspect(objective, evaluation, params, count, opt_state)

    finite &= valid
    keep = active & finite & (count <= end)
    converged &= keep
    stuck = _is_stuck(objective, keep & still, opt_state, good.opt_state)
    running = valid & ~converged & ~stuck & (count < end + jnp.where(finite, 0, _OVERTIME))
    status = jnp.where(stuck, int(Status.STALLED), _status(finite, converged))
    pauses = _count_pause(carry.pauses, still & ~converged, good.grad_norm > 0)
    good, pauses = tree_where(keep, (head, pauses), (good, carry.pauses))
    status = jnp.where(active, status, carry.status)
    return Carry(head, evaluation.grad, order, good, pauses, status, active & running)


def finish(
    objective: Objective, settings: Settings, carry: Carry, history: History
) -> Result:
    """The `Result` of a run whose lanes have all stopped."""
    point, status, first = carry.good, carry.status, history.trace.first_step
    # A provable stall is seen a step or two late. It began with the last move.
    last_move = jnp.maximum(point.num_steps - carry.pauses.current, first)
    rewind = (carry.pauses.current > 0) & (point.num_steps < first + settings.max_steps)
    rewind &= (status != int(Status.NON_FINITE)) & (not objective.stochastic)
    point = point._replace(num_steps=jnp.where(rewind, last_move, point.num_steps))
    trace, best = history.close(settings, objective.complete, point)
    if settings.bar is not None:
        settings.bar.close(point.num_steps - first)
    bad_start = ~all_finite(point[:3]) & (point.num_steps == first)
    bad_start &= (status == int(Status.NON_FINITE)) | objective.stochastic
    return Result(
        **point._asdict(),
        status=jnp.where(bad_start, int(Status.NON_FINITE), status),
        trace=trace,
        best=best,
        _pauses=carry.pauses,
        _bad_start=bad_start,
        _start_norm=history.start_norm,
        stochastic=objective.stochastic,
    )


def _final_status(objective: Objective, carry: Carry) -> jax.Array:
    """Tells apart the runs that used all their steps."""
    # Accumulation and warm-up pause too, so only a longer pause than any is a stall.
    stalled = carry.pauses.current > carry.pauses.longest_ended
    status = jnp.where(stalled, int(Status.STALLED), carry.status)
    if not objective.stochastic:  # With tol = 0, a zero gradient is a success but no stop.
        status = jnp.where(carry.good.grad_norm == 0, int(Status.CONVERGED), status)
    return jnp.where(carry.status == int(Status.MAX_STEPS), status, carry.status)


def _update(objective: Objective, settings: Settings, carry: Carry, active: Any) -> Any:
    """The next parameters and state, and whether the parameters were finite, and unmoved.

    Under `vmap` a lane that has stopped still computes, so it is held at its own point:
    the loss never sees a point that the lane would not have reached alone.
    """
    head, anchor = carry.head, carry.good.params
    loss = objective.value_fn(head.num_steps, carry.order)
    value_fn = lambda x: loss(tree_where(active, x, position(anchor)))
    # An optimizer may look at the gradient alone, so that has to show a bad value too.
    spoil = jnp.where(
        jnp.isfinite(head.grad_norm), 0 * jax.lax.stop_gradient(head.value), 0
    )
    grad = jax.tree.map(
        lambda g: jnp.where(active, g + spoil.astype(g.dtype), 0), carry.grad
    )
    updates, opt_state = call_update(settings.optimizer, head, grad, value_fn)
    params = optax.apply_updates(head.params, updates)
    moved = count_changes(params, anchor)
    valid = jnp.isfinite(moved)
    return tree_where(active & valid, params, anchor), opt_state, valid, moved == 0


def _inspect(
    objective: Objective, evaluation: Evaluation, params: Any, count: Any, opt_state: Any
) -> tuple[Iterate, jax.Array, jax.Array]:
    """The point, whether it is finite, and whether it has converged."""
    value, grad, aux = evaluation
    norm = tree_norm(grad)
    finite = jnp.isfinite(value) & jnp.isfinite(norm.mantissa)
    point, met = objective.judge(Iterate(params, value, norm.value, count, opt_state, aux))
    return point, finite, finite & met


def _is_stuck(objective: Objective, still: jax.Array, new: Any, old: Any) -> jax.Array:
    """Whether every further step would repeat this one. With tol = 0, all are wanted."""
    never = jnp.zeros((), bool)
    if objective.stochastic:
        return never
    return lazy_where(still & (objective.tol > 0), lambda: tree_equal(new, old), never)


def _count_pause(pauses: Pauses, still: jax.Array, could_move: jax.Array) -> Pauses:
    current, longest = pauses
    waiting = Pauses(current + could_move.astype(current.dtype), longest)
    ended = Pauses(jnp.zeros_like(current), jnp.maximum(current, longest))
    return tree_where(still, waiting, ended)


def _status(finite: jax.Array, converged: jax.Array) -> jax.Array:
    status = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_STEPS))
    return jnp.where(finite, status, int(Status.NON_FINITE)).astype(jnp.int32)

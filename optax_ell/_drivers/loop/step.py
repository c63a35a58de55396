"""One step of a run, and whether it is the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.door.problem import Evaluation, each_position, position
from optax_ell._drivers.door.settings import params_of
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.optimizer import call_update
from optax_ell._interface import Advice, DriverLoss
from optax_ell._numerics.lanes import lazy_where, own_lane
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import (
    all_finite,
    cast_like,
    compare,
    tree_equal,
    tree_where,
)
from optax_ell._result import Iterate, Pauses, Result, Status

# Steps granted, and not kept, to learn whether a run that ends non-finite would recover.
OVERTIME = 32


class Carry(NamedTuple):
    """A run between two steps. In a lane that has stopped, `head` and `order` are junk."""

    head: Iterate  # Where the optimizer is, even if the loss is not finite there.
    grad: optax.Updates
    order: Any
    good: Iterate  # The last point with a finite evaluation.
    pauses: Pauses
    status: jax.Array  # What the run would report if it ended now: mostly MAX_STEPS.
    running: jax.Array
    trusting: jax.Array  # Whether to take a line search's word for an evaluation.
    advice: Advice | None = None


def begin(objective: Objective, start: Any) -> Carry:
    """Evaluates the start, which is parameters or a `Result`."""
    box, packing = objective.box, objective.packing
    params = packing.pack(params_of(start))
    valid = all_finite(params)
    if box is not None:
        params = each_position(box.project, params)
        valid = all_finite(params) & box.valid
    if isinstance(start, Result):
        opt_state = packing.pack_like(start.opt_state, objective.blank_state)
        count, pauses = start.num_steps, start._pauses
    else:
        opt_state = objective.settings.optimizer.init(params)
        count = jnp.zeros((), jnp.int32)
        pauses = Pauses(count, count)
    order = objective.order(count, None)
    evaluation = objective.evaluate(params, count, order)
    head, finite, converged = inspect(objective, evaluation, params, count, opt_state)
    status = _status(finite & valid, converged)
    # Another batch may be finite where this one is not.
    running = valid & jnp.where(finite, ~converged, objective.stochastic)
    running &= objective.settings.max_steps > 0
    pauses = pauses._replace(current=jnp.where(converged, 0, pauses.current))
    trusting = jnp.ones((), bool)
    return Carry(head, evaluation.grad, order, head, pauses, status, running, trusting)


def step(objective: Objective, end: jax.Array, carry: Carry) -> Carry:
    """One step of every running lane. It is the last one if it reaches step `end`."""
    # A search's loop takes no step unless some lane is running.
    active = own_lane(carry.running) if objective.searches else carry.running
    good = carry.good
    params, opt_state, valid, still = _update(objective, carry, active)
    count = carry.head.num_steps + 1
    order = objective.order(count, carry.order)
    evaluate = lambda: objective.evaluate(params, count, order)
    evaluation = objective.recall(
        good._replace(opt_state=opt_state), carry.trusting, evaluate
    )
    head, finite, converged = inspect(objective, evaluation, params, count, opt_state)

    finite &= valid
    # Our own search is `certain`: it never accepts a non-finite point.
    keep = active if objective.certain else active & finite & (count <= end)
    converged &= keep
    stuck = _is_stuck(objective, keep & still, opt_state, good.opt_state)
    running = valid & ~converged & ~stuck & (count < end + jnp.where(finite, 0, OVERTIME))
    status = jnp.where(stuck, int(Status.STALLED), _status(finite, converged))
    pauses = _count_pause(carry.pauses, still & ~converged, good.grad_norm > 0)
    good, pauses = tree_where(keep, (head, pauses), (good, carry.pauses))
    status, grad = jnp.where(active, status, carry.status), evaluation.grad
    if objective.searches:  # Otherwise a stopped lane has evaluated its own point again.
        grad = tree_where(active, grad, carry.grad)
    advice = carry.advice and carry.advice._replace(given=jnp.zeros_like(finite))
    running &= active
    return Carry(head, grad, order, good, pauses, status, running, carry.trusting, advice)


def inspect(
    objective: Objective, evaluation: Evaluation, params: Any, count: Any, opt_state: Any
) -> tuple[Iterate, jax.Array, jax.Array]:
    """The point, whether it is finite, and whether it meets `tol`."""
    value, grad, aux = evaluation
    norm = tree_norm(objective.free(params, grad))
    finite = jnp.isfinite(value) & jnp.isfinite(norm.mantissa)
    point, met = objective.judge(Iterate(params, value, norm.value, count, opt_state, aux))
    return point, finite, finite & met


def final_status(objective: Objective, carry: Carry) -> jax.Array:
    """The status, which tells apart the runs that have used all their steps."""
    # Accumulation and warm-up pause too, so only a longer pause than any is a stall.
    stalled = carry.pauses.current > carry.pauses.longest_ended
    if objective.stochastic:  # The last steps of a schedule are lost in rounding by design.
        stalled &= carry.pauses.current > objective.settings.max_steps // 2
    status = jnp.where(stalled, int(Status.STALLED), carry.status)
    if objective.tol is not None and not objective.stochastic:
        # With tol = 0, a zero gradient is a success but no stop.
        status = jnp.where(carry.good.grad_norm == 0, int(Status.CONVERGED), status)
    return jnp.where(carry.status == int(Status.MAX_STEPS), status, carry.status)


def _update(objective: Objective, carry: Carry, active: Any) -> Any:
    """The next parameters and state, and whether the parameters were finite, and unmoved.

    Under `vmap` a lane that has stopped still computes, so it is held at its own point:
    a step never shows the loss a point that the lane would not have reached alone.
    """
    head, anchor, box = carry.head, carry.good.params, objective.box

    def value_fn(x: optax.Params) -> jax.Array:
        x = tree_where(active, cast_like(x, position(anchor)), position(anchor))
        return objective.value(
            x if box is None else box.clip(x), head.num_steps, carry.order
        )

    def compute() -> Any:
        # An optimizer may look at the gradient alone, so that has to show a bad value too.
        spoil = 0 * jax.lax.stop_gradient(head.value)
        spoil = jnp.where(jnp.isfinite(head.grad_norm), spoil, 0)
        show = lambda g: jnp.where(active, g + spoil.astype(g.dtype), 0)
        grad, loss = jax.tree.map(show, carry.grad), DriverLoss(value_fn, box, carry.advice)
        updates, opt_state = call_update(objective.settings.optimizer, head, grad, loss)
        params = optax.apply_updates(head.params, updates)
        if box is not None:
            params = each_position(box.project, params)
        finite, still = compare(params, anchor)
        return (params, opt_state, still), active & finite

    (params, opt_state, still), valid = objective.guard(compute)
    return tree_where(valid, params, anchor), opt_state, valid, still


def _is_stuck(objective: Objective, still: jax.Array, new: Any, old: Any) -> jax.Array:
    """Whether every further step would repeat this one. With tol = 0, all are wanted."""
    never = jnp.zeros((), bool)
    if objective.stochastic:
        return never
    wanted = still if objective.tol is None else still & (objective.tol > 0)
    return lazy_where(wanted, lambda: tree_equal(new, old), never)


def _count_pause(pauses: Pauses, still: jax.Array, could_move: jax.Array) -> Pauses:
    current, longest = pauses
    waiting = Pauses(current + could_move.astype(current.dtype), longest)
    ended = Pauses(jnp.zeros_like(current), jnp.maximum(current, longest))
    return tree_where(still, waiting, ended)


def _status(finite: jax.Array, converged: jax.Array) -> jax.Array:
    status = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_STEPS))
    return jnp.where(finite, status, int(Status.NON_FINITE)).astype(jnp.int32)

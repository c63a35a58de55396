"""One step of a run, and the ending that it may bring."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.loop.evaluators import Evaluator
from optax_ell._drivers.loop.lane import NO_ENDING, Lane, Phase
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.optimizer import call_update
from optax_ell._drivers.setup.problem import each_position, position
from optax_ell._drivers.setup.settings import params_of
from optax_ell._interface import DriverLoss
from optax_ell._numerics.lanes import own_lane
from optax_ell._numerics.meshes import in_shard_map, vary, varying_axes
from optax_ell._numerics.trees import all_finite, cast_like, compare
from optax_ell._result import Pauses, Result, Status

# A run whose last step is non-finite gets this many more, to learn whether its optimizer
# would recover. They are not kept. That is far more than undoing a step takes.
RECOVERY_STEPS = 32


def spread_start(start: Any, objective_at: Callable[[Any], Objective]) -> Any:
    """Under `shard_map`, `start` marked as differing along the axes that hold lanes.

    Lanes may share their start, and JAX would then sum its gradient over them. They differ
    where the loss does, or the optimizer's update, or a rule for ending.
    """
    if not in_shard_map():
        return start

    def loss(start: Any) -> jax.Array:
        return evaluate_start(objective_at(start), start).good.value

    def step(start: Any) -> Any:
        objective = objective_at(start)
        lane, stop = evaluate_start(objective, start), objective.settings.stop
        stopped = stop and stop(objective.show(lane.good))
        return _update(objective, lane, lane.running)[0], lane.ending, stopped

    for probe in (loss, step):
        start = vary(start, varying_axes(jax.eval_shape(probe, start)))
    if summed := varying_axes(params_of(start)) - varying_axes(jax.eval_shape(loss, start)):
        raise ValueError(
            f"`params` differs along the `shard_map` axes {summed}, but `fun` doesn't. A "
            "device needs all of a run's parameters. To split them, shard under `jax.jit`."
        )
    return start


def evaluate_start(objective: Objective, start: Any) -> Lane:
    """The lane at `start`, which is parameters or a `Result`."""
    box, packing = objective.box, objective.packing
    params = packing.pack(params_of(start))
    valid = all_finite(params)
    if box is not None:
        params = each_position(box.project, params)
        valid = all_finite(params) & box.valid
    if isinstance(start, Result):
        opt_state = packing.pack_like(start.opt_state, objective.blank_state)
        count, pauses = start.num_steps, start._unfold()[0]
    else:
        opt_state = vary(objective.settings.optimizer.init(params), varying_axes(params))
        count = jnp.zeros((), jnp.int32)
        pauses = Pauses(count, count)
    order = objective.order(count, None)
    evaluation = objective.evaluate(params, count, order)
    point, finite, converged = objective.as_point(evaluation, params, count, opt_state)

    # In a stochastic run, another batch may be finite where this one is not.
    can_go_on = valid & jnp.where(finite, ~converged, objective.stochastic)
    can_go_on &= objective.settings.max_steps > 0
    return Lane(
        phase=jnp.int8(Phase.RUNNING),
        ending=_ending(can_go_on, finite & valid, converged, stuck=False),
        current=point,
        finite=finite & valid,
        grad=evaluation.grad,
        order=order,
        good=point,
        pauses=pauses._replace(current=jnp.where(converged, 0, pauses.current)),
    )


def take_step(
    objective: Objective, evaluator: Evaluator, last_step: Any, lane: Lane
) -> Lane:
    """One step of every running lane. It sets the ending, and leaves the phase."""
    # A while loop takes no step unless some lane is running, so one run needs no mask.
    running = own_lane(lane.running) if objective.has_line_search else lane.running
    params, opt_state, valid, unmoved = _update(objective, lane, running)
    count = lane.current.num_steps + 1
    order = objective.order(count, lane.order)
    evaluate = lambda: objective.evaluate(params, count, order)
    evaluation = evaluator.after_update(lane, opt_state, evaluate)
    point, finite, converged = objective.as_point(evaluation, params, count, opt_state)
    finite &= valid

    # Our own search accepts only finite points. Not testing saves a copy of its memory.
    keep = running if objective.has_own_search else running & finite & (count <= last_step)
    converged &= keep
    stuck = objective.is_stuck(keep & unmoved, opt_state, lane.good.opt_state)
    steps_left = count < last_step + jnp.where(finite, 0, RECOVERY_STEPS)
    ending = _ending(valid & ~converged & ~stuck & steps_left, finite, converged, stuck)

    pauses = _count_pause(lane.pauses, unmoved & ~converged, lane.good.grad_norm > 0)
    good, pauses = optax.tree.where(keep, (point, pauses), (lane.good, lane.pauses))
    grad = evaluation.grad
    if objective.has_line_search:  # Otherwise a stopped lane has evaluated its point again.
        grad = optax.tree.where(running, grad, lane.grad)
    return lane._replace(
        ending=jnp.where(running, ending, lane.ending),
        current=point,
        finite=finite,
        grad=grad,
        order=order,
        good=good,
        pauses=pauses,
        newton=lane.newton and lane.newton._replace(fresh=jnp.zeros_like(finite)),
    )


def final_status(objective: Objective, lane: Lane) -> jax.Array:
    """The lane's ending. One that has used all its steps may have stalled before that."""
    refined = objective.status_after_last_step(lane.good, lane.pauses)
    return jnp.where(lane.ended_as(Status.MAX_STEPS), refined, lane.ending)


def _ending(can_go_on: Any, finite: Any, converged: Any, stuck: Any) -> jax.Array:
    status = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_STEPS))
    status = jnp.where(finite, status, int(Status.NON_FINITE))
    status = jnp.where(stuck, int(Status.STALLED), status)
    return jnp.where(can_go_on, NO_ENDING, status).astype(jnp.int32)


def _update(objective: Objective, lane: Lane, running: Any) -> Any:
    """The next parameters and state, and whether the parameters are finite, and unmoved.

    Under `vmap` a lane that has stopped still computes, so it is kept at its own point:
    a step never shows the loss a point that the lane would not have reached alone.
    """
    current, anchor, box = lane.current, lane.good.params, objective.box

    def value_fn(x: optax.Params) -> jax.Array:
        x = optax.tree.where(running, cast_like(x, position(anchor)), position(anchor))
        x = x if box is None else box.clip(x)
        return objective.value(x, current.num_steps, lane.order)

    def compute() -> Any:
        # A non-finite value makes the gradient NaN, since an optimizer may see only that.
        zero_or_nan = 0 * jax.lax.stop_gradient(current.value)
        zero_or_nan = jnp.where(jnp.isfinite(current.grad_norm), zero_or_nan, 0)
        shown = lambda g: jnp.where(running, g + zero_or_nan.astype(g.dtype), 0)
        grad, loss = jax.tree.map(shown, lane.grad), DriverLoss(value_fn, box, lane.newton)
        updates, opt_state = call_update(objective.settings.optimizer, current, grad, loss)
        params = optax.apply_updates(current.params, updates)
        if box is not None:
            params = each_position(box.project, params)
        finite, unmoved = compare(params, anchor)
        return (params, opt_state, unmoved), running & finite

    (params, opt_state, unmoved), valid = objective.guard(compute)
    return optax.tree.where(valid, params, anchor), opt_state, valid, unmoved


def _count_pause(pauses: Pauses, unmoved: jax.Array, could_move: jax.Array) -> Pauses:
    current, longest = pauses
    waiting = Pauses(current + could_move.astype(current.dtype), longest)
    ended = Pauses(jnp.zeros_like(current), jnp.maximum(current, longest))
    return optax.tree.where(unmoved, waiting, ended)

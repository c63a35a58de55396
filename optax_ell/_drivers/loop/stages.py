"""The stages of a run, in the order in which `run.run_loop` names them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._drivers.loop.evaluators import choose_evaluator
from optax_ell._drivers.loop.history import History
from optax_ell._drivers.loop.lane import NO_ENDING, Lane, Phase
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.policies import Policy
from optax_ell._drivers.loop.progress import ProgressBar
from optax_ell._drivers.loop.step import evaluate_start, final_status, take_step
from optax_ell._findings import Finding
from optax_ell._numerics.lanes import any_lane, own_lane
from optax_ell._numerics.meshes import share_mesh
from optax_ell._numerics.trees import all_finite
from optax_ell._result import Iterate, Result, Status
from optax_ell._saved import fold


class State(NamedTuple):
    lane: Lane
    history: History
    checks: Any  # The policy's own state.


class Stages:
    """One call's stages. `steps_per_group` steps at a time are written to the trace."""

    def __init__(
        self, objective: Objective, policy: Policy, start: Any, steps_per_group: int
    ) -> None:
        settings = self._settings = objective.settings
        self._objective, self._policy = objective, policy
        self._start, self._steps_per_group = start, steps_per_group
        self._first_lane = evaluate_start(objective, start)
        self._last_step = self._first_lane.good.num_steps + self._settings.max_steps
        self._evaluator = choose_evaluator(objective, self._first_lane.good)
        checked = policy.has_check or self._evaluator.needs_confirming
        self._after_running = Phase.AWAITING_CHECK if checked else Phase.DONE
        self._bar = ProgressBar(settings.max_steps) if settings.progress else None

    def first_state(self) -> State:
        """The start, which may already meet `tol` or `stop`, or be due for a check."""
        lane, start = self._evaluator.begin(self._first_lane), self._start
        lane, checks = self._policy.begin(lane, start)
        history = History.begin(
            self._settings, self._objective.show, lane.good, start, self._steps_per_group
        )
        state = self.end_if_user_says_stop(State(lane, history, checks))
        state = self._halt(state, stepped=jnp.zeros((), bool))
        lane = state.lane.enter_if(state.lane.ended_as(Status.NON_FINITE), Phase.DONE)
        return share_mesh(state._replace(lane=lane), lane.good.params)

    def take_step(self, state: State) -> State:
        lane = take_step(self._objective, self._evaluator, self._last_step, state.lane)
        return state._replace(lane=lane)

    def show_point_to_user(self, state: State) -> State:
        """Calls `record`, `stop` and `best_by`, if they are due."""
        lane, show = state.lane, self._objective.show
        step = lane.current.num_steps
        # A lane that its search has misled goes back to its last good step.
        may_repeat = self._evaluator.needs_confirming
        history = state.history.watch(
            self._settings, show, lane.good, step, lane.running, may_repeat=may_repeat
        )
        return state._replace(history=history)

    def end_if_user_says_stop(self, state: State) -> State:
        lane, stop = state.lane, state.history.sample.stop
        if stop is None:
            return state
        stop &= lane.running & lane.finite
        return state._replace(lane=lane.end_if(stop, Status.STOPPED))

    def halt_if_ended_or_check_is_due(self, state: State) -> State:
        return self._halt(state, stepped=state.lane.running)

    def check_waiting_lanes(self, state: State) -> State:
        """Sends each lane that awaits its check back to RUNNING, or on to DONE."""
        if self._after_running == Phase.DONE:
            return state
        old, waiting = (state.lane, state.checks), state.lane.awaiting_check
        check = lambda: optax.tree.where(own_lane(waiting), self._check(*old), old)
        lane, checks = jax.lax.cond(any_lane(waiting), check, lambda: old)
        return State(lane, state.history, checks)

    def show_progress(self, state: State) -> State:
        if self._bar is not None:
            steps = state.lane.good.num_steps - state.history.trace.first_step
            self._bar.show(steps, state.lane.running)
        return state

    def make_result(self, state: State) -> Result:
        (lane, history, checks), objective = state, self._objective
        first_step, status = history.trace.first_step, final_status(objective, lane)
        point = self._without_idle_steps(lane, status, first_step)
        trace, best = history.close(self._settings, objective.show, point)
        if self._bar is not None:
            self._bar.close(point.num_steps - first_step)

        # A stochastic run goes on from a bad start, since another batch may be finite.
        bad_start = ~all_finite(point[:3]) & (point.num_steps == first_step)
        bad_start &= (status == int(Status.NON_FINITE)) | objective.stochastic
        notes, box = self._policy.notes(checks), objective.box
        rose = objective.has_risen(self._first_lane.good, self._first_lane.order, point)
        finding = jnp.where(rose, int(Finding.ROSE), notes.finding)
        finding = jnp.where(bad_start, int(Finding.BAD_START), finding)
        if box is not None:
            finding = jnp.where(box.valid, finding, int(Finding.CROSSED_BOUNDS))
        unrecorded = self._settings.steps_after_last_record
        return Result(
            **objective.show(point)._asdict(),
            status=jnp.where(bad_start, int(Status.NON_FINITE), status),
            trace=trace,
            best=best,
            _pauses=fold(lane.pauses, unrecorded, len(trace.value)),
            _bad_start=notes._replace(finding=finding, bounded=box is not None).encode(),
            _start_norm=history.start_norm,
            stochastic=objective.stochastic,
        )

    def _halt(self, state: State, stepped: jax.Array) -> State:
        lane = state.lane
        checks, due = self._policy.watch(state.checks, lane, stepped)
        # A lane that is recovering from a non-finite step has no point to check.
        halt = lane.running & (lane.has_ending | (due & lane.finite))
        return State(lane.enter_if(halt, self._after_running), state.history, checks)

    def _check(self, lane: Lane, checks: Any) -> tuple[Lane, Any]:
        steps_left = lane.good.num_steps < self._last_step
        lane, was_misled = self._evaluator.confirm(lane)
        lane, checks, go_on = self._policy.check(self._objective, lane, checks, steps_left)
        accepted = lane.ended_as(Status.CONVERGED) | lane.ended_as(Status.UNDETERMINED)
        go_on |= was_misled & ~accepted

        ending = jnp.where(go_on, NO_ENDING, lane.ending)
        lane = lane._replace(current=lane.good, ending=ending)
        lane = lane.end_if(go_on & ~steps_left, Status.MAX_STEPS)
        phase = jnp.where(lane.has_ending, int(Phase.DONE), int(Phase.RUNNING))
        return lane._replace(phase=phase.astype(lane.phase.dtype)), checks

    def _without_idle_steps(self, lane: Lane, status: Any, first_step: Any) -> Iterate:
        """A stall, even at a minimum, shows a step or two late. Count to the last move."""
        point = lane.good
        last_move = jnp.maximum(point.num_steps - lane.pauses.current, first_step)
        stalls = np.array([Status.STALLED, Status.CONVERGED, Status.UNDETERMINED], "i")
        early = jnp.isin(status, stalls)
        early &= (point.num_steps < self._last_step) & (not self._objective.stochastic)
        return point._replace(num_steps=jnp.where(early, last_move, point.num_steps))

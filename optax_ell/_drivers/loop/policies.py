"""How a run treats the optimality check. The policy is chosen once, before the loop.

| Run                                | Policy         | Schedule       | Decision         |
| With a `tol`, or stochastic        | NoCheck        |                |                  |
| Our own line search (the default)  | WithNewtonStep | NewtonSchedule | with a search    |
| Any other line search              | JudgeOnly      | PlainSchedule  | with a search    |
| No line search                     | JudgeOnly      | PlainSchedule  | without a search |

`schedules` has the rules for when a check is due, and `decisions` those for what follows.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._drivers.loop import decisions
from optax_ell._drivers.loop.lane import Lane
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.schedules import NewtonSchedule, PlainSchedule, is_badly_scaled
from optax_ell._drivers.loop.step import final_status
from optax_ell._drivers.setup.problem import position
from optax_ell._findings import Finding, Notes
from optax_ell._interface import NewtonStep
from optax_ell._result import Iterate, Result, Status
from optax_ell._solution.check import Report, check_point
from optax_ell._solution.classify import Verdict
from optax_ell._solution.measure import Level

# A scan has a fixed length, so it must allow for its checks. Ten take the patience past
# ten million steps. Two more are kept for a zero gradient and for the last step.
_SCHEDULED_CHECKS, _FINAL_CHECKS = 10, 2
_UNLIMITED = np.iinfo(np.int32).max  # While loops need no such allowance.
# A success with a larger gradient norm would surprise a user, so its message explains why.
_NOTABLE_GRADIENT = 1e-5

Decide = Callable[[Verdict, decisions.Situation], jax.Array]


def choose_policy(objective: Objective) -> "Policy":
    if objective.tol is not None or objective.stochastic:
        return NoCheck()
    if objective.has_own_search:
        return WithNewtonStep()
    if objective.has_line_search:
        return JudgeOnly(decisions.decide_with_line_search, _UNLIMITED)
    return JudgeOnly(decisions.decide_without_line_search, _SCHEDULED_CHECKS)


class NoCheck:
    """No check is ever due, and a lane's own ending stands."""

    has_check, max_checks = False, 0

    def begin(self, lane: Lane, start: Any) -> tuple[Lane, None]:
        return lane, None

    def watch(self, checks: None, lane: Lane, stepped: Any) -> tuple[None, jax.Array]:
        return checks, jnp.zeros((), bool)

    def check(self, objective: Objective, lane: Lane, checks: None, steps_left: Any) -> Any:
        return lane, checks, jnp.zeros((), bool)

    def notes(self, checks: None) -> Notes:
        return Notes.decode(jnp.int32(Finding.UNCHECKED))


class Checks(NamedTuple):
    """What a lane remembers of its checks."""

    schedule: Any
    start: Level  # Where this call, or the one that it resumes, began.
    lowest: jax.Array  # The least loss at any step of this call.
    best_value: jax.Array
    best_gain: jax.Array
    notes: jax.Array  # Those of the last check, encoded.


class _Checking(abc.ABC):
    """The course of a check. A policy supplies the schedule and the decision."""

    has_check = True
    decide: Decide
    retries_stalls: bool  # Whether a lane that has stalled can go on after its check.

    @abc.abstractmethod
    def first_schedule(self, lane: Lane, start: Level, resumed: bool) -> Any: ...

    def hand_over(self, objective: Objective, lane: Lane, newton: NewtonStep) -> Lane:
        """Gives the optimizer what it can use of a check."""
        return lane

    def begin(self, lane: Lane, start: Any) -> tuple[Lane, Checks]:
        frozen, resumed = jax.lax.stop_gradient(lane), isinstance(start, Result)
        level = Level(frozen.good.value, frozen.good.grad_norm)
        best_value, best_gain = (jnp.full_like(x, np.inf) for x in level)
        if resumed and start.trace is not None:
            level = Level(start.trace.value[0], start.trace.grad_norm[0])
            level = jax.lax.stop_gradient(level)
        schedule = self.first_schedule(frozen, level, resumed)
        lowest = frozen.good.value
        return lane, Checks(schedule, level, lowest, best_value, best_gain, jnp.int32(0))

    def watch(self, checks: Checks, lane: Lane, stepped: Any) -> tuple[Checks, jax.Array]:
        """Takes note of a step, and says whether a check is due."""
        value, norm = jax.lax.stop_gradient((lane.good.value, lane.good.grad_norm))
        point = lane.good._replace(value=value, grad_norm=norm)
        schedule = checks.schedule.after_step(point, stepped)
        due = schedule.is_due(point, search_failed=stepped & (lane.pauses.current > 0))
        lowest = jnp.fmin(checks.lowest, value)
        return checks._replace(schedule=schedule, lowest=lowest), due

    def check(
        self, objective: Objective, lane: Lane, checks: Checks, steps_left: jax.Array
    ) -> tuple[Lane, Checks, jax.Array]:
        """Checks the lane's point and sets its ending; and says whether it should go on."""
        point, previous = jax.lax.stop_gradient(lane.good), self.notes(checks)
        report = _report(objective, point, checks, previous)
        verdict = report.verdict

        lane = lane._replace(ending=final_status(objective, lane))
        stalled = lane.ended_as(Status.STALLED)
        can_go_on = ~lane.has_ending | (self.retries_stalls & stalled & steps_left)
        situation = decisions.Situation(
            value=point.value,
            grad_norm=point.grad_norm,
            small_gradient=point.grad_norm <= checks.schedule.grad_tol,
            stalled=stalled,
            last_chance=~can_go_on,
            best_value=checks.best_value,
            best_gain=checks.best_gain,
            previous_finding=previous.finding,
        )
        decision = self.decide(verdict, situation)

        # The user's `stop` and a non-finite step end a run whatever the check has found.
        applies = ~(lane.ended_as(Status.STOPPED) | lane.ended_as(Status.NON_FINITE))
        accept = decision == int(decisions.Decision.ACCEPT)
        give_up = decision == int(decisions.Decision.GIVE_UP)
        lane = lane.end_if(applies & accept, Status.UNDETERMINED)
        lane = lane.end_if(applies & accept & report.confirmed, Status.CONVERGED)
        lane = lane.end_if(applies & give_up, Status.STALLED)
        notes = _notes(point, report, accept, objective.has_line_search)
        checks = checks._replace(
            schedule=checks.schedule.after_check(point, verdict),
            best_value=jnp.fmin(checks.best_value, point.value),
            best_gain=jnp.fmin(checks.best_gain, verdict.gain),
            notes=jnp.where(applies, notes.encode(), 0),
        )
        go_on = can_go_on & (decision == int(decisions.Decision.GO_ON))
        return self.hand_over(objective, lane, report.newton), checks, go_on

    def notes(self, checks: Checks) -> Notes:
        return Notes.decode(checks.notes)


class JudgeOnly(_Checking):
    """The check only judges. If the run goes on, it does so on the optimizer's own path."""

    retries_stalls = False

    def __init__(self, decide: Decide, scheduled_checks: int) -> None:
        self.decide, self._scheduled_checks = decide, scheduled_checks
        self.max_checks = scheduled_checks + _FINAL_CHECKS

    def first_schedule(self, lane: Lane, start: Level, resumed: bool) -> PlainSchedule:
        return PlainSchedule.first(lane.good, self._scheduled_checks)


class WithNewtonStep(_Checking):
    """If the run goes on, its search takes the check's Newton step and preconditioner."""

    retries_stalls, max_checks = True, _UNLIMITED
    decide = staticmethod(decisions.decide_with_line_search)

    def begin(self, lane: Lane, start: Any) -> tuple[Lane, Checks]:
        return super().begin(lane._replace(newton=NewtonStep.none(lane.good.params)), start)

    def first_schedule(self, lane: Lane, start: Level, resumed: bool) -> NewtonSchedule:
        # If the gradient is badly scaled, compute the preconditioner first.
        check_now = not resumed and is_badly_scaled(lane.grad, lane.good.grad_norm)
        return NewtonSchedule.first(lane.good, start.value, check_now)

    def hand_over(self, objective: Objective, lane: Lane, newton: NewtonStep) -> Lane:
        step, scale = map(objective.packing.pack, (newton.step, newton.scale))
        return lane._replace(newton=newton._replace(step=step, scale=scale))


Policy = NoCheck | JudgeOnly | WithNewtonStep


def _report(
    objective: Objective, point: Iterate, checks: Checks, previous: Notes
) -> Report:
    """The check of `point`. No derivative goes through it."""
    params = position(objective.packing.unpack(point.params))
    loss, box = jax.lax.stop_gradient((objective.loss, objective.unpacked_box))
    here = Level(point.value, point.grad_norm)
    lowest = jnp.fmin(checks.lowest, point.value)
    report = check_point(loss, params, box, here, checks.start, lowest)
    # A loss that was running off and has underflowed to 0 would now look flat.
    underflowed = (previous.finding == int(Finding.RUNS_OFF)) & (point.value == 0)
    new = report.verdict.finding, report.culprit
    old = previous.finding, previous.culprit
    finding, culprit = optax.tree.where(underflowed, old, new)
    verdict = report.verdict._replace(finding=finding)
    return jax.lax.stop_gradient(report._replace(verdict=verdict, culprit=culprit))


def _notes(point: Iterate, report: Report, accept: jax.Array, searched: bool) -> Notes:
    """What the result's message should say of this check."""
    verdict = report.verdict
    # Only rounding stops a line search short. Another optimizer's step may just be small.
    at_limit = verdict.at_noise | (searched & (verdict.distance > 1))
    noisy = at_limit & (point.grad_norm > _NOTABLE_GRADIENT)
    finding = jnp.where(accept & noisy, int(Finding.NOISY_MINIMUM), verdict.finding)
    finding = jnp.where(accept & verdict.unresolved, int(Finding.UNRESOLVED), finding)
    # At a minimum the check names a flat parameter, which is not the one still to move.
    unfinished = verdict.minimum & ~accept
    finding = jnp.where(unfinished, int(Finding.STEP), finding)
    culprit = jnp.where(unfinished, -1, report.culprit)
    return Notes(finding, accept & verdict.flat, culprit=culprit)

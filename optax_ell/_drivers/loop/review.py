"""When a deterministic run halts to have its point examined, and what follows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._drivers.door.problem import position
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.step import Carry, final_status, inspect
from optax_ell._findings import Finding, Notes
from optax_ell._numerics.lanes import any_lane, own_lane
from optax_ell._numerics.trees import tree_where
from optax_ell._result import Iterate, Result, Status
from optax_ell._solution.verdict import Verdict, examine

MAX_REVIEWS = 12  # Before they are used up, a run is sent on to its very end.
_FIRST_TOL, _FIRST_PATIENCE = 1e-5, 16


class Terms(NamedTuple):
    """A lane is examined at a gradient norm of `tol`, or after `patience` idle steps."""

    tol: jax.Array
    patience: jax.Array
    idle: jax.Array  # Steps since the value fell or the gradient norm halved.
    value: jax.Array  # The lowest value, and
    grad_norm: jax.Array  # the lowest norm, of the steps that were not idle.
    origin: tuple[jax.Array, jax.Array]  # Both figures where the run began.
    reviews: jax.Array
    halted: jax.Array  # Whether the run would have gone on, but for a review.
    open: jax.Array  # Whether the end of the run is yet to be reviewed.
    notes: jax.Array


class _Occasion(NamedTuple):
    """Why a lane is being examined. Several may hold."""

    small: jax.Array  # Its gradient is.
    idle: jax.Array
    stalled: jax.Array
    last: jax.Array  # The run has ended by itself.


class Review:
    """Watches the steps of a run, and judges the points at which it stops.

    With a `tol`, only a line search's figures are checked. If there are none, or the run is
    stochastic, there is no review and `terms` is None.
    """

    def __init__(self, objective: Objective, start: Any, point: Iterate) -> None:
        self.objective, self.start = objective, start
        self.examines = objective.tol is None and not objective.stochastic
        self.doubts = not objective.certain and objective.stored(point) is not None

    def begin(self, carry: Carry) -> tuple[Carry, Any]:
        if not (self.examines or self.doubts):
            return carry, None
        value, norm = jax.lax.stop_gradient((carry.good.value, carry.good.grad_norm))
        zero, finite = jnp.int32(0), carry.status != int(Status.NON_FINITE)
        tol = jnp.full_like(norm, _FIRST_TOL)
        origin, patience = (value, norm), zero + _FIRST_PATIENCE
        if isinstance(self.start, Result):
            origin = self.start.trace.value[0], self.start.trace.grad_norm[0]
        terms = Terms(
            tol, patience, zero, value, norm, origin, zero, zero > 0, finite, zero
        )
        return self.watch(carry, terms, jnp.zeros((), bool))

    def watch(self, carry: Carry, terms: Terms, stepped: jax.Array) -> tuple[Carry, Terms]:
        """Halts a lane whose gradient is small, or which has long made no progress."""
        if not self.examines:
            return carry, terms
        value, norm = jax.lax.stop_gradient((carry.good.value, carry.good.grad_norm))
        rounding = 8 * jnp.finfo(value.dtype).eps * abs(terms.value)
        fell, halved = value < terms.value - rounding, norm < terms.grad_norm / 2
        # A line search lets f rise only within its noise, where each step is dear.
        noisy = (value > terms.value + rounding) & self.objective.searches
        idle = terms.idle + jnp.where(noisy, 4, 1) * stepped.astype(jnp.int32)
        terms = terms._replace(
            idle=jnp.where(fell | halved, 0, idle),
            value=jnp.where(fell, value, terms.value),
            grad_norm=jnp.where(fell | halved, norm, terms.grad_norm),
        )
        due = (norm <= terms.tol) | (terms.idle >= terms.patience)
        due &= carry.status == int(Status.MAX_STEPS)  # Not amid a failed step.
        halted = terms.halted | (carry.running & due)
        return carry._replace(running=carry.running & ~due), terms._replace(halted=halted)

    def __call__(self, carry: Carry, terms: Terms, end: jax.Array) -> tuple[Carry, Terms]:
        """Closes or reopens each lane that has stopped."""
        if terms is None:
            return carry, terms
        waiting = terms.open & ~carry.running

        def review() -> tuple[Carry, Terms]:
            new, its_terms, reopen = carry, terms, jnp.zeros((), bool)
            steps_left = carry.good.num_steps < end
            if self.doubts:
                new, reopen = self._refresh(new)
            if self.examines:
                new, its_terms, go_on = self._examine(new, terms)
                reopen = (reopen & (new.status != int(Status.CONVERGED))) | go_on
            status = jnp.where(reopen, int(Status.MAX_STEPS), new.status)
            new = new._replace(head=new.good, status=status, running=reopen & steps_left)
            its_terms = its_terms._replace(halted=jnp.zeros((), bool), open=new.running)
            return tree_where(own_lane(waiting), (new, its_terms), (carry, terms))

        return jax.lax.cond(any_lane(waiting), review, lambda: (carry, terms))

    def _refresh(self, carry: Carry) -> tuple[Carry, jax.Array]:
        """Evaluates the last point anew; and whether the run stopped on false figures."""
        old, status = carry.good, carry.status
        evaluation = self.objective.evaluate(old.params)
        place = old.params, old.num_steps, old.opt_state
        point, finite, met = inspect(self.objective, evaluation, *place)
        # Two evaluations may differ by rounding, so only a gross error undoes a stall.
        misled = (point.grad_norm > 2 * old.grad_norm) & carry.trusting
        misled &= (status == int(Status.STALLED)) | (status == int(Status.MAX_STEPS))
        reopen = finite & ~met & (misled | (status == int(Status.CONVERGED)))
        status = jnp.where(finite, status, int(Status.NON_FINITE))
        trusting = carry.trusting & ~reopen
        new = carry._replace(grad=evaluation.grad, good=point, status=status)
        return new._replace(trusting=trusting), reopen

    def _examine(self, carry: Carry, terms: Terms) -> tuple[Carry, Terms, jax.Array]:
        """Grants success to a minimum; and whether the run should go on instead."""
        objective, point = self.objective, carry.good
        params = position(objective.packing.unpack(point.params))
        inputs = (
            objective.loss,
            params,
            objective.unpacked_box,
            (point.value, point.grad_norm),
        )
        verdict = examine(*jax.lax.stop_gradient((*inputs, terms.origin)))
        verdict, norm = jax.lax.stop_gradient((verdict, point.grad_norm))

        # A loss that was running off and has underflowed would now look flat.
        before = Notes.decode(terms.notes)
        lost = (before.finding == int(Finding.RUNS_OFF)) & (point.value == 0)
        stands = verdict._replace(finding=before.finding, culprit=before.culprit)
        verdict = tree_where(lost, stands, verdict)

        undecided = terms.halted & (carry.status == int(Status.MAX_STEPS))
        status = jnp.where(undecided, carry.status, final_status(objective, carry))
        judged = (status == int(Status.MAX_STEPS)) | (status == int(Status.STALLED))
        why = _Occasion(
            small=norm <= terms.tol,
            idle=terms.idle >= terms.patience,
            stalled=(status == int(Status.STALLED)) | (norm == 0),
            last=~undecided,
        )
        success = judged & verdict.minimum & self._precise_enough(verdict, terms, why)
        over = judged & self._hopeless(verdict, terms, why)
        status = jnp.where(over, int(Status.STALLED), status)
        status = jnp.where(success, int(Status.CONVERGED), status)

        finding = jnp.where(
            success & ~why.small, int(Finding.NOISY_MINIMUM), verdict.finding
        )
        finding = jnp.where(verdict.minimum & ~success, int(Finding.STEP), finding)
        notes = Notes(finding, success & verdict.flat, culprit=verdict.culprit).encode()
        terms = _stricter(terms, norm, verdict)._replace(notes=jnp.where(judged, notes, 0))
        return carry._replace(status=status), terms, undecided & ~success & ~over

    def _precise_enough(self, verdict: Verdict, terms: Terms, why: _Occasion) -> jax.Array:
        """Whether a minimum has all the digits that are worth asking for."""
        precise = verdict.distance <= 1
        final = why.stalled | verdict.at_noise | (precise & why.last)
        if not self.objective.searches:
            return final | why.small
        # More digits cost a line search few steps, and may pin down what looks flat.
        sure = ~verdict.flat | (terms.reviews >= 2)
        return final | why.idle | (precise & sure) | (why.small & why.last)

    def _hopeless(self, verdict: Verdict, terms: Terms, why: _Occasion) -> jax.Array:
        """Whether there is no use in going on from a point that is no minimum."""
        runs_off = lambda finding: finding == int(Finding.RUNS_OFF)
        runs_off_again = runs_off(verdict.finding) & runs_off(
            Notes.decode(terms.notes).finding
        )
        idle_again = why.idle & (terms.patience > _FIRST_PATIENCE) & self.objective.searches
        return why.stalled | (verdict.settled & (runs_off_again | idle_again))


def _stricter(terms: Terms, norm: jax.Array, verdict: Verdict) -> Terms:
    """Asks for the gradient of a precise minimum, or waits four times as long."""
    share = jnp.clip(0.1 / verdict.distance, 1e-4, 1e-2)
    tol = jnp.where(norm <= terms.tol, norm * share, terms.tol)
    patience = jnp.where(terms.idle >= terms.patience, 4, 1) * terms.patience
    last = terms.reviews + 3 >= MAX_REVIEWS
    return terms._replace(
        tol=jnp.where(last, 0, tol),
        patience=jnp.where(last, 2**30, patience),
        reviews=terms.reviews + 1,
    )

"""What follows when a deterministic run has halted: accept its point, go on, or give up."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._drivers.door.problem import position
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.step import Carry, final_status, inspect
from optax_ell._drivers.loop.terms import FIRST_TOL, Terms
from optax_ell._findings import Finding, Notes
from optax_ell._interface import Advice
from optax_ell._numerics.lanes import any_lane, own_lane
from optax_ell._numerics.trees import tree_where
from optax_ell._result import Iterate, Status
from optax_ell._solution.spectrum import TOLERANCE
from optax_ell._solution.verdict import Verdict, examine, height_of


def decide(
    point: Iterate,
    verdict: Verdict,
    terms: Terms,
    *,
    searches: bool,
    stalled: jax.Array,
    last: jax.Array,
) -> jax.Array:
    """When a run with no `tol` ends. It is asked whenever `Terms` halt it, and at its end.

    The answer is CONVERGED to accept `point`, STALLED to give up, or MAX_STEPS to go on for
    as long as the run can.

    Args:
        point: Where the run has halted.
        verdict: What kind of point that is.
        terms: As the review before this one left them.
        searches: Whether the optimizer has a line search.
        stalled: Whether it no longer moves.
        last: Whether the run can't go on in any case.
    """
    # A search is spent once it is no lower, and has no less to gain, than at any review.
    gained = (point.value < terms.best_value) | (verdict.gain < terms.best_gain)
    spent = (point.grad_norm == 0) | (searches & ~gained) | (stalled & last)

    # Digits cost a search few steps, so it is asked for a precise point, and for a value
    # that has held since an earlier review. If nothing is flat, a small gradient will do.
    precise, small = verdict.distance <= 1, point.grad_norm <= terms.halt_norm
    floor = jnp.finfo(point.value.dtype).eps ** 2 * height_of(point.value, terms.origin[0])
    steady = terms.best_value - point.value <= TOLERANCE * abs(point.value) + floor
    as_asked = precise & (steady | (small & ~verdict.flat)) if searches else small
    enough = as_asked | verdict.at_noise | spent | (last & (precise | small))

    # One sign that there is no minimum ahead may mislead, so it takes a second.
    as_before = verdict.finding == Notes.decode(terms.notes).finding
    give_up = spent | (verdict.endless & (as_before | steady))
    status = jnp.where(give_up, int(Status.STALLED), int(Status.MAX_STEPS))
    return jnp.where(verdict.minimum & enough, int(Status.CONVERGED), status)


class Review:
    """Judges the points at which a run stops. If it has nothing to do, `terms` is None.

    Attributes:
        examines: Whether the run must end at a minimum, having no `tol`.
        advises: Whether it then goes on with Newton's step. Only our own search takes that.
        doubts: Whether the run takes a line search's word for its figures.
    """

    def __init__(self, objective: Objective, point: Iterate) -> None:
        self.objective = objective
        self.examines = objective.tol is None and not objective.stochastic
        self.advises = self.examines and objective.certain
        self.doubts = not objective.certain and objective.stored(point) is not None

    def begin(self, carry: Carry, start: Any) -> tuple[Carry, Terms | None]:
        if self.advises:
            carry = carry._replace(advice=Advice.none(carry.good.params))
        terms = Terms.first(carry, start) if self.examines or self.doubts else None
        return self.watch(carry, terms, jnp.zeros((), bool))

    def watch(self, carry: Carry, terms: Any, stepped: jax.Array) -> tuple[Carry, Any]:
        return terms.watch(carry, stepped) if self.examines else (carry, terms)

    def __call__(self, carry: Carry, terms: Any, end: jax.Array) -> tuple[Carry, Any]:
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
                new, its_terms, go_on = self._examine(new, terms, steps_left)
                reopen = (reopen & (new.status != int(Status.CONVERGED))) | go_on
            status = jnp.where(reopen, int(Status.MAX_STEPS), new.status)
            new = new._replace(head=new.good, status=status, running=reopen & steps_left)
            its_terms = its_terms._replace(halted=jnp.zeros((), bool), open=new.running)
            return tree_where(own_lane(waiting), (new, its_terms), (carry, terms))

        return jax.lax.cond(any_lane(waiting), review, lambda: (carry, terms))

    def _examine(
        self, carry: Carry, terms: Terms, steps_left: jax.Array
    ) -> tuple[Carry, Terms, jax.Array]:
        """Sets the status and the notes as `decide` says; and whether the run goes on."""
        objective, point = self.objective, jax.lax.stop_gradient(carry.good)
        verdict, searches = self._verdict(point, terms), objective.searches

        undecided = terms.halted & (carry.status == int(Status.MAX_STEPS))
        status = jnp.where(undecided, carry.status, final_status(objective, carry))
        stalled = status == int(Status.STALLED)
        # A lane can go on if it only halted for this, or has Newton's step yet to try.
        last = ~(undecided | (self.advises & stalled & steps_left))
        answer = decide(
            point, verdict, terms, searches=searches, stalled=stalled, last=last
        )
        accept, go_on = answer == int(Status.CONVERGED), answer == int(Status.MAX_STEPS)
        judged = stalled | (status == int(Status.MAX_STEPS))  # Other endings stand.
        status = jnp.where(judged & ~go_on, answer, status)

        carry = carry._replace(status=status)
        if self.advises:
            step, scale = map(objective.packing.pack, (verdict.step, verdict.scale))
            advice = Advice(jnp.ones((), bool), step, scale, verdict.noise)
            carry = carry._replace(advice=advice)
        terms = terms.after(point, verdict, advised=self.advises, in_scan=not searches)
        notes = jnp.where(judged, _notes(point, verdict, accept).encode(), 0)
        return carry, terms._replace(notes=notes), go_on & ~last

    def _verdict(self, point: Iterate, terms: Terms) -> Verdict:
        objective = self.objective
        params = position(objective.packing.unpack(point.params))
        loss, box = jax.lax.stop_gradient((objective.loss, objective.unpacked_box))
        origin = jax.lax.stop_gradient(terms.origin)
        verdict = examine(loss, params, box, (point.value, point.grad_norm), origin)
        # A loss that was running off and has underflowed would now look flat.
        before = Notes.decode(terms.notes)
        lost = (before.finding == int(Finding.RUNS_OFF)) & (point.value == 0)
        stands = verdict._replace(finding=before.finding, culprit=before.culprit)
        return jax.lax.stop_gradient(tree_where(lost, stands, verdict))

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


def _notes(point: Iterate, verdict: Verdict, accept: jax.Array) -> Notes:
    noisy = (point.grad_norm > FIRST_TOL) & (verdict.at_noise | (verdict.distance > 1))
    finding = jnp.where(accept & noisy, int(Finding.NOISY_MINIMUM), verdict.finding)
    finding = jnp.where(verdict.minimum & ~accept, int(Finding.STEP), finding)
    return Notes(finding, accept & verdict.flat, culprit=verdict.culprit)

"""Where a step gets the value and gradient of its new point.

A line search has already evaluated the point that it chose, and stores the outcome.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.loop.lane import Lane
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.setup.problem import Evaluation
from optax_ell._numerics.lanes import lazy_where
from optax_ell._result import Iterate, Status

# A stored gradient norm was false if the true one is this many times larger. Two
# evaluations of one point may differ by rounding, which near a minimum is much of it.
_GROSS_ERROR = 2

Evaluate = Callable[[], Evaluation]


def choose_evaluator(objective: Objective, start: Iterate) -> "Evaluator":
    if objective.stored_search(start) is None:
        return Evaluator(objective)
    return ReadSearch(objective) if objective.has_own_search else TrustSearch(objective)


class Evaluator:
    """Evaluates the loss after every update."""

    needs_confirming = False

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def begin(self, lane: Lane) -> Lane:
        return lane

    def after_update(
        self, lane: Lane, opt_state: optax.OptState, evaluate: Evaluate
    ) -> Evaluation:
        return evaluate()

    def confirm(self, lane: Lane) -> tuple[Lane, jax.Array]:
        """A stopped lane with its true evaluation; and whether a false one stopped it."""
        return lane, jnp.zeros((), bool)


class ReadSearch(Evaluator):
    """Reads what our own line search has stored. It stands alone, so that is exact."""

    def after_update(
        self, lane: Lane, opt_state: optax.OptState, evaluate: Evaluate
    ) -> Evaluation:
        search = self.objective.stored_search(lane.good._replace(opt_state=opt_state))
        value = search.value.astype(lane.good.value.dtype)
        return Evaluation(value, optax.tree.conj(search.grad), lane.good.aux)


class TrustSearch(ReadSearch):
    """Reads what any other line search has stored, although a wrapper may move its point.

    When the lane stops, its point is evaluated again. If the stored evaluation has misled
    it, the lane goes on, and evaluates the loss itself from then on.
    """

    needs_confirming = True

    def begin(self, lane: Lane) -> Lane:
        return lane._replace(trusts_search=jnp.ones((), bool))

    def after_update(
        self, lane: Lane, opt_state: optax.OptState, evaluate: Evaluate
    ) -> Evaluation:
        stored = super().after_update(lane, opt_state, evaluate)
        return lazy_where(
            ~(jnp.isfinite(stored.value) & lane.trusts_search), evaluate, stored
        )

    def confirm(self, lane: Lane) -> tuple[Lane, jax.Array]:
        old, evaluation = lane.good, self.objective.evaluate(lane.good.params)
        place = old.params, old.num_steps, old.opt_state
        point, finite, meets_tol = self.objective.as_point(evaluation, *place)

        false_norm = (point.grad_norm > _GROSS_ERROR * old.grad_norm) & lane.trusts_search
        final = lane.ended_as(Status.STOPPED) | lane.ended_as(Status.NON_FINITE)
        misled = lane.ended_as(Status.CONVERGED) | (false_norm & ~final)
        misled &= finite & ~meets_tol
        lane = lane.end_if(misled & lane.ended_as(Status.CONVERGED), Status.MAX_STEPS)
        lane = lane.end_if(~finite, Status.NON_FINITE)
        trusts = ~misled & lane.trusts_search
        return lane._replace(grad=evaluation.grad, good=point, trusts_search=trusts), misled

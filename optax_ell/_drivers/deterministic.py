"""A loss that is the same at every step, and the review of how its runs end."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers import loop
from optax_ell._drivers.history import History
from optax_ell._drivers.optimizer import final_line_search
from optax_ell._drivers.problem import Evaluation, Loss, differentiate, position
from optax_ell._drivers.settings import Settings
from optax_ell._drivers.verdict import is_minimum, precision
from optax_ell._numerics.lanes import any_lane, lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import tree_where
from optax_ell._result import Iterate, Result, Status

DEFAULT_TOL = 1e-5
# How near a minimum must be: at the default tol, and at any smaller gradient.
FIRST_REACH, LATER_REACH = 1e-2, 1e-4


@dataclasses.dataclass
class Deterministic:
    """An `Objective` that may take a line search's word for the next evaluation."""

    loss: Loss
    has_aux: bool
    optimizer: optax.GradientTransformation
    tol: Any
    trusting: Any = True
    stochastic: bool = False

    def order(self, step: jax.Array, previous: Any) -> None:
        return None

    def evaluate(self, params: Any, step: Any = None, order: Any = None) -> Evaluation:
        return differentiate(self.loss, position(params))

    def value_fn(self, step: jax.Array, order: Any) -> Callable[..., jax.Array]:
        return lambda params: self.loss(params)[0]

    def recall(
        self, opt_state: Any, evaluate: Callable[[], Evaluation], old: Iterate
    ) -> Any:
        search = self.line_search(old._replace(opt_state=opt_state))
        if search is None:
            return evaluate()
        value = search.value.astype(old.value.dtype)
        stored = Evaluation(value, optax.tree.conj(search.grad), old.aux)
        return lazy_where(~(jnp.isfinite(value) & self.trusting), evaluate, stored)

    def complete(self, point: Iterate) -> Iterate:
        if self.has_aux and self.line_search(point) is not None:
            return point._replace(aux=self.loss(point.params)[1])
        return point

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        tol = jnp.asarray(self.tol).astype(point.grad_norm.dtype)
        return point, (point.grad_norm <= tol) & (jnp.asarray(self.tol) > 0)

    def line_search(self, point: Iterate) -> Any:
        if self.trusting is False:
            return None
        return final_line_search(self.optimizer, point.opt_state, point.value.dtype)


class _Terms(NamedTuple):
    """What a lane has to meet next."""

    tol: jax.Array
    reach: jax.Array
    trusting: jax.Array
    open: jax.Array  # Whether its end is yet to be reviewed.


def run(
    objective: Deterministic, settings: Settings, start: Any, reach: float | None
) -> Result:
    """Runs to a stop that holds. With a `reach`, only a minimum that near is a success.

    Lanes wait for each other at a stop, so that a sweep pays for few reviews.
    """
    carry, history = loop.begin(objective, settings, start)
    if reach is None and objective.line_search(carry.good) is None:
        carry, history = loop.iterate(objective, settings, carry, history)
        return loop.finish(objective, settings, carry, history)

    trace = start.trace if isinstance(start, Result) else history.trace
    origin = trace.value[0], trace.grad_norm[0]

    def attempt(state: tuple[loop.Carry, History, _Terms]) -> Any:
        old, history, terms = state
        current = dataclasses.replace(objective, tol=terms.tol, trusting=terms.trusting)
        carry, history = loop.iterate(current, settings, old, history)
        new = _refresh(current, carry, terms)
        if reach is not None:
            new = _examine(current, origin, *new)
        closed = carry._replace(status=old.status), terms
        carry, terms = tree_where(terms.open, new, closed)
        more = carry.good.num_steps < history.trace.first_step + settings.max_steps
        carry = carry._replace(running=terms.open & more)
        return carry, history, terms._replace(open=carry.running)

    scalar = lambda x: jnp.asarray(x).astype(carry.good.grad_norm.dtype)
    finite = carry.status != int(Status.NON_FINITE)
    terms = _Terms(scalar(objective.tol), scalar(reach or 0), jnp.ones((), bool), finite)
    carry, history, _ = jax.lax.while_loop(
        lambda state: any_lane(state[2].open), attempt, (carry, history, terms)
    )
    return loop.finish(objective, settings, carry, history)


def _refresh(objective: Deterministic, carry: loop.Carry, terms: _Terms) -> Any:
    """Evaluates the last point anew, and reopens a run that stopped on false figures."""
    point, status = carry.good, carry.status
    value, grad, aux = objective.evaluate(point.params)
    norm = tree_norm(grad).value
    met = (norm <= terms.tol) & jnp.isfinite(value)
    # Two evaluations may differ by rounding, so only a gross error undoes a stall.
    misled = (status == int(Status.STALLED)) & (norm > 2 * point.grad_norm) & terms.trusting
    reopen = ~met & (misled | (status == int(Status.CONVERGED)))
    status = jnp.where(reopen, int(Status.MAX_STEPS), status)
    status = jnp.where(jnp.isfinite(value), status, int(Status.NON_FINITE))
    point = point._replace(value=value, grad_norm=norm, aux=aux)
    carry = carry._replace(head=point, grad=grad, good=point, status=status)
    return carry, terms._replace(trusting=terms.trusting & ~reopen, open=reopen)


def _examine(
    objective: Deterministic, origin: Any, carry: loop.Carry, terms: _Terms
) -> Any:
    """Grants success to a minimum, and asks a smaller gradient of any other point."""
    point, status = carry.good, carry.status
    claimed, stalled = status == int(Status.CONVERGED), status == int(Status.STALLED)
    eps = precision(point.params, point.value)
    # A run that can go no further is held to what the dtype resolves.
    limit = jnp.where(stalled, min(max(3 * eps**0.5, 1e-5), FIRST_REACH), 2 * eps**0.75)
    reach = jnp.where(claimed, terms.reach, limit)
    gradient = lambda x: objective.evaluate(x).grad
    found = is_minimum(gradient, position(point.params), point.value, origin, reach)
    found &= status != int(Status.NON_FINITE)

    refused = claimed & ~found
    reopen = refused & (point.grad_norm > 0)
    status = jnp.where(refused, int(Status.STALLED), status)
    status = jnp.where(reopen, int(Status.MAX_STEPS), status)
    status = jnp.where(found, int(Status.CONVERGED), status)
    tol = jnp.maximum(point.grad_norm / 100, jnp.finfo(terms.tol.dtype).tiny)
    stricter = terms._replace(tol=tol, reach=jnp.full_like(tol, LATER_REACH), open=reopen)
    terms = tree_where(refused, stricter, terms._replace(open=terms.open & ~found))
    # A success in mid-pause is how a `Result` knows that rounding, not tol, ended it.
    paused = jnp.maximum(carry.pauses.current, (found & ~claimed).astype(jnp.int32))
    pauses = carry.pauses._replace(current=paused)
    return carry._replace(status=status, pauses=pauses), terms

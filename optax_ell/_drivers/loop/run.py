"""The loop that both drivers share: a scan over blocks, each a scan over steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._drivers.loop.history import History
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.review import MAX_REVIEWS, Review, Terms
from optax_ell._drivers.loop.step import OVERTIME, Carry, begin, final_status, step
from optax_ell._findings import Finding, Notes
from optax_ell._interface import NO_REVERSE_MODE
from optax_ell._numerics.checks import is_eager
from optax_ell._numerics.forward_only import forward_only
from optax_ell._numerics.lanes import any_lane, share_mesh
from optax_ell._numerics.trees import all_finite, cast_like
from optax_ell._result import Result, Status


class _State(NamedTuple):
    carry: Carry
    history: History
    terms: Any  # The `Terms` of the review, if there is one.


def run_loop(objective: Objective, start: Any, review: Review | None = None) -> Result:
    """Takes steps from `start` until every lane has stopped and has been reviewed.

    A finished run skips whole blocks. A lane that stops waits for the end of its block,
    so that a sweep pays for few reviews.
    """
    settings = objective.settings
    carry = begin(objective, start)
    history = History.begin(settings, objective.show, carry.good, start)
    carry, terms = _heed(carry, history), None
    if review and review.is_needed(carry.good):
        carry, terms = review.begin(carry)
    else:
        review = None
    end = carry.good.num_steps + settings.max_steps
    size, count = _blocks(objective)
    repeat = _while if objective.searches else _scan

    def advance(state: _State) -> _State:
        old, history, terms = state
        carry = step(objective, end, old)
        count = carry.head.num_steps
        history = history.add(settings, objective.show, carry.good, count, old.running)
        carry = _heed(carry, history)
        if review:
            carry, terms = review.watch(carry, terms, old.running)
        return _State(carry, history, terms)

    def steps(state: _State) -> _State:
        return repeat(advance, state, size, lambda state: state.carry.running)

    def block(state: _State) -> _State:
        carry, history, terms = steps(state)
        if review:
            carry, terms = review(carry, terms, end)
        if settings.bar is not None:
            settings.bar.show(
                carry.good.num_steps - history.trace.first_step, carry.running
            )
        return _State(carry, history, terms)

    state = share_mesh(_State(carry, history, terms))
    if not is_eager():  # A weakly typed scalar of the optimizer's takes its lasting dtype.
        advance = jax.jit(advance)
        state = _with_types(state, jax.eval_shape(advance, state))
    if not is_eager() and not objective.searches:
        steps = jax.checkpoint(steps)  # Reverse mode then stores one block at a time.
    if review:
        state = repeat(block, state, count + MAX_REVIEWS, lambda state: state.terms.open)
    else:
        state = repeat(block, state, count, lambda state: state.carry.running)
    if objective.searches:
        state = forward_only(state, NO_REVERSE_MODE)
    return _finish(objective, *state)


def _scan(
    body: Callable[[_State], _State], state: _State, count: int, busy: Callable[..., Any]
) -> _State:
    """Applies `body` up to `count` times, while any lane is `busy`."""
    once = lambda state, _: (
        jax.lax.cond(any_lane(busy(state)), body, lambda x: x, state),
        None,
    )
    return jax.lax.scan(once, state, length=count)[0]


def _while(
    body: Callable[[_State], _State], state: _State, count: int, busy: Callable[..., Any]
) -> _State:
    """The same for a line search, which has no reverse mode to lose.

    A scan's branch would copy the memory of L-BFGS, and make a step a third slower.
    """
    unfinished = lambda both: (both[0] < count) & any_lane(busy(both[1]))
    once = lambda both: (both[0] + 1, body(both[1]))
    return jax.lax.while_loop(unfinished, once, (0, state))[1]


def _blocks(objective: Objective) -> tuple[int, int]:
    """The size and the number of the blocks. A progress bar moves once for each."""
    max_steps = objective.settings.max_steps
    total = max_steps + OVERTIME
    size = math.isqrt(total) if objective.settings.bar is None else -(-max_steps // 100)
    return size, -(-total // size)


def _with_types(tree: Any, like: Any) -> Any:
    cast = lambda x, y: cast_like(x, y) if x.dtype != y.dtype else x
    return jax.tree.map(cast, jax.tree.map(jnp.asarray, tree), like)


def _heed(carry: Carry, history: History) -> Carry:
    """Ends the lanes that have met the user's `stop`."""
    if history.sample.stop is None:
        return carry
    stop = history.sample.stop & (carry.status != int(Status.NON_FINITE))
    status = jnp.where(stop, int(Status.STOPPED), carry.status)
    return carry._replace(status=status, running=carry.running & ~stop)


def _finish(
    objective: Objective, carry: Carry, history: History, terms: Terms | None
) -> Result:
    settings, box = objective.settings, objective.box
    point, first = carry.good, history.trace.first_step
    status = final_status(objective, carry)
    # A provable stall is seen a step or two late. It began with the last move.
    last_move = jnp.maximum(point.num_steps - carry.pauses.current, first)
    rewind = (status == int(Status.STALLED)) | (status == int(Status.CONVERGED))
    rewind &= (point.num_steps < first + settings.max_steps) & (not objective.stochastic)
    point = point._replace(num_steps=jnp.where(rewind, last_move, point.num_steps))
    trace, best = history.close(settings, objective.show, point)
    if settings.bar is not None:
        settings.bar.close(point.num_steps - first)

    bad_start = ~all_finite(point[:3]) & (point.num_steps == first)
    bad_start &= (status == int(Status.NON_FINITE)) | objective.stochastic
    notes = Notes.decode(jnp.int32(0) if terms is None else terms.notes)
    finding = jnp.where(bad_start, int(Finding.BAD_START), notes.finding)
    if box is not None:
        finding = jnp.where(box.valid, finding, int(Finding.CROSSED_BOUNDS))
    return Result(
        **objective.show(point)._asdict(),
        status=jnp.where(bad_start, int(Status.NON_FINITE), status),
        trace=trace,
        best=best,
        _pauses=carry.pauses,
        _bad_start=notes._replace(finding=finding, bounded=box is not None).encode(),
        _start_norm=history.start_norm,
        stochastic=objective.stochastic,
    )

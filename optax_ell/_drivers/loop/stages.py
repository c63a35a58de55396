"""What a run does at its start, at each step, between blocks and at its end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._drivers.loop.history import History
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.progress import ProgressBar
from optax_ell._drivers.loop.review import Review
from optax_ell._drivers.loop.step import Carry, begin, final_status, step
from optax_ell._drivers.loop.terms import Terms
from optax_ell._findings import Finding, Notes
from optax_ell._numerics.checks import is_eager
from optax_ell._numerics.lanes import share_mesh
from optax_ell._numerics.trees import all_finite, cast_like
from optax_ell._result import Result, Status

Figures = tuple[jax.Array, jax.Array]  # The value and the gradient norm.


class State(NamedTuple):
    carry: Carry
    history: History
    terms: Terms | None  # Of the review, if there is one.


class Run:
    """The stages of one run. The loop passes `log` up to `group` steps at a time."""

    def __init__(self, objective: Objective, start: Any, group: int) -> None:
        settings, carry = objective.settings, begin(objective, start)
        history = History.begin(settings, objective.show, carry.good, start, group)
        self.objective, self.end = objective, carry.good.num_steps + settings.max_steps
        self.bar = ProgressBar(settings.max_steps) if settings.progress else None
        self.review = Review(objective, carry.good)
        carry, terms = self.review.begin(_heed(carry, history), start)
        self._first = share_mesh(State(carry, history, terms))
        self.step = self._step if is_eager() else jax.jit(self._step)  # Traced once.

    def begin(self) -> State:
        """The first state, in which a weakly typed scalar has taken its lasting dtype."""
        if is_eager():
            return self._first
        like = jax.eval_shape(self.step, self._first)[0]
        cast = lambda x, y: cast_like(x, y) if x.dtype != y.dtype else x
        return jax.tree.map(cast, jax.tree.map(jnp.asarray, self._first), like)

    def is_running(self, state: State) -> jax.Array:
        return state.carry.running

    def is_open(self, state: State) -> jax.Array:
        """Whether a lane is running, or waits for its review."""
        return state.carry.running if state.terms is None else state.terms.open

    def _step(self, state: State) -> tuple[State, Figures]:
        (old, history, terms), objective = state, self.objective
        carry = step(objective, self.end, old)
        good, count = carry.good, carry.head.num_steps
        history = history.watch(
            objective.settings, objective.show, good, count, old.running
        )
        carry, terms = self.review.watch(_heed(carry, history), terms, old.running)
        return State(carry, history, terms), (good.value, good.grad_norm)

    def log(self, before: State, after: State, figures: Figures) -> State:
        """Enters the figures of the steps that led from one state to the other."""
        history = after.history.log(figures, before.carry.head.num_steps + 1)
        return after._replace(history=history)

    def end_block(self, state: State) -> State:
        """Reviews the lanes that have stopped, and moves the bar."""
        carry, terms = self.review(state.carry, state.terms, self.end)
        if self.bar is not None:
            steps = carry.good.num_steps - state.history.trace.first_step
            self.bar.show(steps, carry.running)
        return State(carry, state.history, terms)

    def finish(self, state: State) -> Result:
        (carry, history, terms), objective = state, self.objective
        point, first, box = carry.good, history.trace.first_step, objective.box
        status = final_status(objective, carry)
        # A stall, even at a minimum, is seen a step or two late. Count to the last move.
        last_move = jnp.maximum(point.num_steps - carry.pauses.current, first)
        rewind = (status == int(Status.STALLED)) | (status == int(Status.CONVERGED))
        rewind &= (point.num_steps < self.end) & (not objective.stochastic)
        point = point._replace(num_steps=jnp.where(rewind, last_move, point.num_steps))
        trace, best = history.close(objective.settings, objective.show, point)
        if self.bar is not None:
            self.bar.close(point.num_steps - first)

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


def _heed(carry: Carry, history: History) -> Carry:
    """Ends the lanes that have met the user's `stop`."""
    if history.sample.stop is None:
        return carry
    stop = history.sample.stop & (carry.status != int(Status.NON_FINITE))
    status = jnp.where(stop, int(Status.STOPPED), carry.status)
    return carry._replace(status=status, running=carry.running & ~stop)

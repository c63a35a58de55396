"""The scan that both drivers share: stopping, failure handling and the trace."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.problem import Evaluation
from optax_ell._drivers.progress import ProgressBar
from optax_ell._drivers.repeat import repeat
from optax_ell._drivers.settings import Settings
from optax_ell._numerics.lanes import any_lane
from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import tree_where
from optax_ell._result import Iterate, Pauses, Result, Status, Trace

_RUNNING = int(Status.MAX_STEPS)  # It stays the status unless something ends the run.
# A longer block's trace exceeds 512 bytes, and XLA then threads the tiny kernels of a step.
_MAX_BLOCK = 64


class Objective(Protocol):
    """What a driver minimizes. A `cursor` is its own state, carried by the loop."""

    stochastic: bool

    def start(self, params: optax.Params, step: jax.Array) -> tuple[Evaluation, Any]:
        """Evaluates the first point of a call, and returns the first cursor."""

    def advance(
        self, params: optax.Params, step: jax.Array, cursor: Any, opt_state: Any
    ) -> tuple[Evaluation, Any]:
        """Evaluates the point that an update has led to."""

    def value_fn(self, step: jax.Array, cursor: Any) -> Callable[..., jax.Array]:
        """The function that a line search sees during this step."""

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        """Returns the point as it should be reported, and whether to stop there."""

    def complete(self, point: Iterate) -> Iterate:
        """Fills in what `advance` left out, before a user sees the point."""


class _Carry(NamedTuple):
    point: Iterate
    grad: optax.Updates
    cursor: Any
    status: jax.Array
    pauses: Pauses


class _Kept(NamedTuple):
    """What is worked out only between blocks of steps."""

    record: Any
    best: Iterate | None
    score: jax.Array | None


def run(objective: Objective, start: Any, settings: Settings) -> Result:
    """Runs from parameters or from a `Result`.

    The scan goes over blocks of steps. A block is skipped whole once every lane has
    stopped, and records are taken between blocks, so they cost nothing in between.
    """
    max_steps = settings.max_steps
    sampled = settings.record is not None or settings.best_by is not None
    size = settings.record_every if sampled else min(math.isqrt(max_steps), _MAX_BLOCK)
    size = max(1, min(size, max_steps))
    bar = ProgressBar(max_steps, size) if settings.progress and max_steps else None

    def busy(carry: _Carry, kept: _Kept, index: jax.Array) -> Any:
        attempt = functools.partial(_attempt, objective, settings.optimizer)
        count = jnp.minimum(size, max_steps - index)
        carry, figures = repeat(attempt, _settle, _running, _figures, carry, count, size)
        if bar is not None:
            bar.tick(index + count, _running(carry))
        return carry, _keep(objective, settings, carry.point, kept), figures

    def idle(carry: _Carry, kept: _Kept, index: jax.Array) -> Any:
        return carry, kept, tuple(jnp.full(size, x) for x in _figures(carry))

    def block(state: tuple[_Carry, _Kept], index: jax.Array) -> Any:
        live = any_lane(_running(state[0]))
        carry, kept, figures = jax.lax.cond(live, busy, idle, *state, index)
        return (carry, kept), (figures, kept.record)

    first = carry = _begin(objective, settings.optimizer, start)
    kept = _keep(objective, settings, first.point, _inherit(settings, start))
    figures, records = jax.tree.map(lambda x: x[None], (_figures(first), kept.record))
    if max_steps:
        (carry, kept), (more_figures, more_records) = jax.lax.scan(
            block, (first, kept), jnp.arange(0, max_steps, size)
        )
        append = lambda n: lambda head, tail: jnp.concatenate([head, tail[:n]])
        more_figures = jax.tree.map(jnp.ravel, more_figures)
        figures = jax.tree.map(append(max_steps), figures, more_figures)
        count = max_steps // settings.record_every
        records = jax.tree.map(append(count), records, more_records)

    return Result(
        **objective.complete(carry.point)._asdict(),
        status=_final_status(carry, settings, objective.stochastic),
        trace=Trace(figures[0], figures[1], records, first.point.num_steps),
        best=kept.best,
        _pauses=carry.pauses,
        _bad_start=first.status == int(Status.NON_FINITE),
        _start_norm=tree_norm(first.point.params).value,
        stochastic=objective.stochastic,
    )


def _running(carry: _Carry) -> jax.Array:
    return carry.status == _RUNNING


def _figures(carry: _Carry) -> tuple[jax.Array, jax.Array]:
    return carry.point.value, carry.point.grad_norm


def _begin(objective: Objective, optimizer: Any, start: Any) -> _Carry:
    if isinstance(start, Result):
        params, opt_state = start.params, start.opt_state
        step, pauses = start.num_steps, start._pauses
    else:
        step = jnp.zeros((), jnp.int32)
        params, opt_state, pauses = start, optimizer.init(start), Pauses(step, step)
    evaluation, cursor = objective.start(params, step)
    point, finite, stop = _inspect(objective, params, opt_state, step, evaluation)
    finite &= jnp.isfinite(_magnitude(params))
    return _Carry(point, evaluation.grad, cursor, _status(finite, stop), pauses)


def _attempt(
    objective: Objective, optimizer: Any, carry: _Carry
) -> tuple[_Carry, jax.Array]:
    """Takes one step, and tells whether to keep it."""
    old = carry.point
    updates, opt_state = optimizer.update(
        carry.grad,
        old.opt_state,
        old.params,
        value=old.value,
        grad=carry.grad,
        value_fn=objective.value_fn(old.num_steps, carry.cursor),
    )
    params, step = optax.apply_updates(old.params, updates), old.num_steps + 1
    evaluation, cursor = objective.advance(params, step, carry.cursor, opt_state)
    point, finite, stop = _inspect(objective, params, opt_state, step, evaluation)
    moved = _magnitude(jax.tree.map(jnp.subtract, params, old.params))
    finite &= jnp.isfinite(moved)

    current, longest = carry.pauses
    waiting = Pauses(current + (old.grad_norm > 0), longest)
    ended = Pauses(jnp.zeros_like(current), jnp.maximum(current, longest))
    pauses = tree_where(moved > 0, ended, waiting)
    new = _Carry(point, evaluation.grad, cursor, _status(finite, stop), pauses)
    return new, _running(carry) & finite


def _settle(old: _Carry, new: _Carry, keep: jax.Array) -> _Carry:
    # A stopped lane never uses its gradient or cursor again, so they can be anything.
    return new._replace(
        point=tree_where(keep, new.point, old.point),
        status=jnp.where(_running(old), new.status, old.status),
        pauses=tree_where(keep, new.pauses, old.pauses),
    )


def _inspect(
    objective: Objective, params: Any, opt_state: Any, step: Any, evaluation: Evaluation
) -> tuple[Iterate, jax.Array, jax.Array]:
    """Returns the point, whether it is finite, and whether it has converged."""
    value, grad, aux = evaluation
    norm = tree_norm(grad)
    point, stop = objective.judge(Iterate(params, value, norm.value, step, opt_state, aux))
    return point, jnp.isfinite(value) & jnp.isfinite(norm.mantissa), stop


def _magnitude(tree: Any) -> jax.Array:
    """Zero iff every entry is, and finite iff every entry is."""
    dtype = norm_dtype(tree)
    # The cap keeps a sum of huge finite entries finite, and 0·x lets ∞ through as NaN.
    sizes = (jnp.abs(x).astype(dtype) for x in jax.tree.leaves(tree))
    total = sum(jnp.sum(jnp.minimum(x, 1) + 0 * x) for x in sizes)
    return jax.lax.stop_gradient(jnp.asarray(total))


def _status(finite: jax.Array, stop: jax.Array) -> jax.Array:
    status = jnp.where(stop, int(Status.CONVERGED), _RUNNING)
    return jnp.where(finite, status, int(Status.NON_FINITE)).astype(jnp.int32)


def _final_status(carry: _Carry, settings: Settings, stochastic: bool) -> jax.Array:
    """Tells apart the runs that used all their steps."""
    # Accumulation and warm-up pause too, so only a longer pause than any is a stall.
    stalled = carry.pauses.current > carry.pauses.longest_ended
    status = jnp.where(stalled, int(Status.STALLED), _RUNNING)
    if not stochastic:  # With tol = 0, a zero gradient is a success but no stop.
        met = carry.point.grad_norm <= settings.tol
        status = jnp.where(met, int(Status.CONVERGED), status)
    return jnp.where(_running(carry), status, carry.status).astype(jnp.int32)


def _inherit(settings: Settings, start: Any) -> _Kept:
    """The best point of the run that is being resumed."""
    if settings.best_by is None or not isinstance(start, Result) or start.best is None:
        return _Kept(None, None, None)
    return _Kept(None, start.best, jnp.asarray(settings.best_by(start.best)))


def _keep(objective: Objective, settings: Settings, point: Iterate, kept: _Kept) -> _Kept:
    record = best = score = None
    if settings.record is not None:
        record = jax.tree.map(jnp.asarray, settings.record(objective.complete(point)))
    if settings.best_by is not None:
        best, score = point, jnp.asarray(settings.best_by(point))
        if score.ndim:
            raise ValueError(f"`best_by` must return a scalar, got shape {score.shape}.")
        if kept.score is not None:
            better = (score < kept.score) | jnp.isnan(kept.score)
            best, score = tree_where(better, (best, score), (kept.best, kept.score))
    return _Kept(record, best, score)

"""What a run remembers of its steps: the trace, the user's records, the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._drivers.setup.settings import Settings
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._result import Iterate, Result, Trace

Show = Callable[[Iterate], Iterate]  # From a point of the loop to what a user sees.


class _Sample(NamedTuple):
    """What the user's functions made of the last point that they were shown."""

    record: Any
    best: Iterate | None
    score: jax.Array | None
    stop: jax.Array | None


class History(NamedTuple):
    """Arrays of their final length, filled up to the current step."""

    trace: Trace
    sample: _Sample
    start_norm: jax.Array

    @classmethod
    def begin(
        cls, settings: Settings, show: Show, point: Iterate, start: Any, spare: int
    ) -> "History":
        """The trace gets `spare` rows, for a group of steps that reaches past its end."""
        earlier = _Sample(None, None, None, None)
        if settings.best_by and isinstance(start, Result) and start.best is not None:
            score = jnp.asarray(settings.best_by(start.best))
            earlier = earlier._replace(best=start.best, score=score)
        sample = _sample(settings, show, point, earlier)
        entries = _repeat((point.value, point.grad_norm), settings.max_steps + 1 + spare)
        blank = jax.tree.map(jnp.zeros_like, sample.record)
        records = _repeat(blank, settings.max_steps // settings.record_every + 1)
        records = _store(records, sample.record, 0, True, blank=True)
        trace = Trace(entries[0], entries[1], records, point.num_steps)
        return cls(trace, sample, tree_norm(point.params).value)

    def log(self, entries: Any, step: jax.Array) -> "History":
        """Enters one or more values and gradient norms, from `step` on."""
        value, norm, records, first = self.trace
        put = lambda xs, x: jax.lax.dynamic_update_slice(xs, x.reshape(-1), [step - first])
        value, norm = map(put, (value, norm), entries)
        return self._replace(trace=Trace(value, norm, records, first))

    def watch(
        self,
        settings: Settings,
        show: Show,
        point: Iterate,
        step: Any,
        running: Any,
        *,
        may_repeat: bool,
    ) -> "History":
        """Shows `point` to the user's functions. If `step` failed, it is an earlier one."""
        if not settings.watched:
            return self
        index, records = step - self.trace.first_step, self.trace.records
        row, rest = jnp.divmod(index, settings.record_every)
        due = running & (rest == 0) & (index <= settings.max_steps)
        sample = self._sample_if(due, settings, show, point)
        records = _store(records, sample.record, row, due, blank=not may_repeat)
        return self._replace(trace=self.trace._replace(records=records), sample=sample)

    def close(
        self, settings: Settings, show: Show, point: Iterate
    ) -> tuple[Trace, Iterate | None]:
        """The trace, in which the last point repeats after a stop, and the best point."""
        *entries, records, first_step = self.trace
        index, every = point.num_steps - first_step, settings.record_every
        unseen = (index % every != 0) | (index < settings.max_steps)
        sample = self._sample_if(unseen, settings, show, point)
        entries = [x[: settings.max_steps + 1] for x in entries]
        entries = _fill(entries, [point.value, point.grad_norm], index)
        records = _fill(records, sample.record, -(-index // every))
        return Trace(entries[0], entries[1], records, first_step), sample.best

    def _sample_if(
        self, due: jax.Array, settings: Settings, show: Show, point: Iterate
    ) -> _Sample:
        sample = lambda: _sample(settings, show, point, self.sample)
        return lazy_where(due, sample, self.sample)


def _sample(settings: Settings, show: Show, point: Iterate, last: _Sample) -> _Sample:
    record = best = None
    score: Any = None
    stop: Any = None
    if not settings.watched:
        return last
    point = show(point)
    if settings.record is not None:
        record = jax.tree.map(jnp.asarray, settings.record(point))
    if settings.stop is not None:
        stop = settings.stop(point)
        is_array = isinstance(stop, bool | np.generic | np.ndarray | jax.Array)
        if not is_array or np.ndim(stop) or jnp.result_type(stop) != np.dtype(bool):
            raise TypeError(
                "`stop` must return one bool, as `lambda it: it.value < 0.1` does; got "
                f"{jax.typeof(stop) if is_array else repr(stop)}."
            )
        stop = jnp.asarray(stop)
    if settings.best_by is not None:
        best, score = point, settings.best_by(point)
        if score is None or jnp.asarray(score).ndim:
            raise ValueError(f"`best_by` must return a scalar, got {score!r}.")
        score = jnp.asarray(score)
        if last.score is not None:
            better = (score < last.score) | jnp.isnan(last.score)
            best, score = optax.tree.where(better, (best, score), (last.best, last.score))
    return _Sample(record, best, score, stop)


def _repeat(row: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.broadcast(x, (count,)), row)


def _store(rows: Any, row: Any, index: Any, due: Any, *, blank: bool) -> Any:
    """Sets one row if it is `due`. A `blank` row is known to be 0."""

    def store(xs: jax.Array, x: jax.Array) -> jax.Array:
        place = xs.at[index]
        if blank and jnp.issubdtype(x.dtype, jnp.inexact):
            # To differentiate `set` in reverse, XLA would copy all rows at every step.
            return place.add(jnp.where(due, x, 0), mode="clip")
        return place.set(jnp.where(due, x, place.get(mode="clip")), mode="clip")

    return jax.tree.map(store, rows, row)


def _fill(rows: Any, row: Any, index: jax.Array) -> Any:
    """Sets every row from `index` on."""

    def fill(xs: jax.Array, x: jax.Array) -> jax.Array:
        rank = jax.lax.broadcasted_iota(index.dtype, xs.shape, 0)
        return jnp.where(rank < index, xs, x[None])

    return jax.tree.map(fill, rows, row)

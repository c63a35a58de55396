"""The objective of a stochastic run, which has a new batch at every step."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.batches.chunks import check_averageable, mean_of_chunks
from optax_ell._drivers.batches.sources import Rows, Sampler
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.setup.problem import Evaluation, position
from optax_ell._numerics.checks import as_float, is_eager
from optax_ell._numerics.lanes import lane_safe, lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._result import Iterate, Pauses, Status

# Independent streams of randomness, all derived from the user's key.
_BATCH, _FUN, _ORDER, _CHECK = range(4)
# The test for a rise takes a batch for every so many steps, within these limits.
_STEPS_PER_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 16, 8, 32
# A healthy run from the minimum rises to its noise floor. So a rise must exceed the size of
# the start's loss, plus this many mean deviations of that loss between batches.
_RISE_SPREADS = 6


class MiniBatches(Objective):
    """Takes a `loss(params, batch, key)`, and evaluates it `chunk_size` rows at a time."""

    stochastic = True

    def __init__(
        self,
        *objective: Any,
        source: Rows | Sampler,
        key: jax.Array,
        chunk_size: int,
        check_every: int | None,
    ) -> None:
        super().__init__(*objective)
        self.source, self.chunk_size = source, chunk_size
        # With `rbg` keys, micro-batches and lanes would otherwise get other rows.
        self.keys = jax.random.split(lane_safe(key), 4)
        self.check_size = source.check_size(check_every)
        self.check_every = check_every or -(-self.check_size // source.batch_size)
        if self.tol is not None:
            self._check_order = source.check_order(self.keys[_CHECK])

    def order(self, step: jax.Array, previous: Any) -> Any:
        return self.source.order(self.keys[_ORDER], step, previous)

    def value(self, x: Any, step: jax.Array, order: Any) -> jax.Array:
        chunk = lambda *rows: self._loss(x, *self._inputs(step, order, *rows))[0]
        # This keeps its gradient in bounded memory.
        if self.chunk_size < self.source.batch_size and not is_eager():
            chunk = jax.checkpoint(chunk, static_argnums=(1,))
        return mean_of_chunks(chunk, self.source.batch_size, self.chunk_size)

    def evaluate(self, params: Any, step: Any = None, order: Any = None) -> Evaluation:
        x = position(params)
        chunk = lambda *rows: self._differentiate(x, *self._inputs(step, order, *rows))
        return mean_of_chunks(chunk, self.source.batch_size, self.chunk_size)

    def stored_search(self, point: Iterate) -> None:
        return None

    def test_tol(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        if self.tol is None:
            return point, jnp.zeros((), bool)
        draw_key, fun_key = jax.random.split(self._key(_CHECK, point.num_steps))

        def chunk(first: Any, size: int) -> Any:
            batch = self.source.draw_check(draw_key, self._check_order, first, size)
            key = jax.random.fold_in(fun_key, first)
            return self._differentiate(position(point.params), batch, key)[:2]

        def check() -> tuple[jax.Array, jax.Array, jax.Array]:
            value, grad = mean_of_chunks(chunk, self.check_size, self.chunk_size)
            norm = tree_norm(self.free(point.params, grad)).value
            met = (norm <= jnp.asarray(self.tol).astype(norm.dtype)) & jnp.isfinite(value)
            return optax.tree.where(met, (value, norm, met), unchecked)

        due = (point.num_steps % self.check_every == 0) & (jnp.asarray(self.tol) > 0)
        unchecked = point.value, point.grad_norm, jnp.zeros((), bool)
        value, norm, met = lazy_where(due, check, unchecked)
        return point._replace(value=value, grad_norm=norm), met

    def is_stuck(self, unmoved: jax.Array, new_state: Any, old_state: Any) -> jax.Array:
        return jnp.zeros((), bool)  # The next batch may move it.

    def status_after_last_step(self, point: Iterate, pauses: Pauses) -> jax.Array:
        # A schedule's last steps are meant to be lost in rounding, but not half of all.
        longest = jnp.maximum(pauses.longest_ended, self.settings.max_steps // 2)
        stalled = pauses.current > longest
        return jnp.where(stalled, int(Status.STALLED), int(Status.MAX_STEPS))

    def has_risen(self, start: Iterate, order: Any, end: Iterate) -> jax.Array:
        """Compares the two points on the run's first batches, given `start`'s `order`."""
        points = jax.lax.stop_gradient([position(x.params) for x in (start, end)])

        def both(step: jax.Array) -> Any:
            def chunk(first: Any, size: int) -> Any:
                inputs = self._inputs(step, order, first, size)
                loss = jax.jit(lambda x: as_float(self._loss(x, *inputs)[0]))
                return list(map(loss, points))

            return mean_of_chunks(chunk, self.source.batch_size, self.chunk_size)

        count = max(self.settings.max_steps // _STEPS_PER_BATCH, _FEWEST_BATCHES)
        steps = start.num_steps + jnp.arange(min(count, _MOST_BATCHES), dtype=jnp.int32)
        return _is_rise(*jax.lax.stop_gradient(jax.lax.map(both, steps)))

    def check_aux(self, params: optax.Params) -> None:
        step = jnp.zeros((), jnp.int32)
        inputs = lambda size: self._inputs(step, self.order(step, None), 0, size)
        aux = lambda size: self.loss(position(params), *inputs(size))[1]
        check_averageable(aux, self.chunk_size)

    def _key(self, stream: int, step: jax.Array) -> jax.Array:
        return jax.random.fold_in(self.keys[stream], step)

    def _inputs(self, step: jax.Array, order: Any, first: Any, size: int) -> Any:
        batch = self.source.draw(self._key(_BATCH, step), step, order, first, size)
        return batch, jax.random.fold_in(self._key(_FUN, step), first)


@jax.jit
def _is_rise(before: jax.Array, after: jax.Array) -> jax.Array:
    valid = jnp.isfinite(before)  # The other batches have bad data.
    mean = lambda x: jnp.where(valid, x, 0).sum() / valid.sum(dtype=x.dtype).clip(1)
    level = mean(before)
    return ~(mean(after) <= level + abs(level) + _RISE_SPREADS * mean(abs(before - level)))

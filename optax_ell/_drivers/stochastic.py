"""The stochastic driver."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._drivers import loop
from optax_ell._drivers.batches import Epochs, Rows, Sampler, check_data
from optax_ell._drivers.chunks import check_averageable, mean_of_chunks
from optax_ell._drivers.derivatives import replay, with_derivative_of
from optax_ell._drivers.problem import (
    Evaluation,
    Loss,
    as_loss,
    differentiate,
    first_accepted,
    forms_of_args,
    position,
)
from optax_ell._drivers.settings import Settings
from optax_ell._drivers.tables import array_forms
from optax_ell._numerics.checks import check_count, check_key, is_eager, is_traced
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import tree_where
from optax_ell._result import Iterate, Result

# Independent streams of randomness, all derived from the user's key.
_BATCH, _FUN, _ORDER, _CHECK = range(4)


def minimize_stochastic(
    fun: Callable[..., Any],
    params: optax.Params | Result,
    optimizer: optax.GradientTransformation,
    data: Any,
    *,
    key: jax.Array,
    batch_size: int,
    max_steps: int,
    tol: ArrayLike = 0.0,
    check_every: int | None = None,
    shuffle: bool = False,
    microbatch_size: int | None = None,
    args: Sequence[Any] = (),
    has_aux: bool = False,
    has_key: bool = False,
    record: Callable[[Iterate], Any] | None = None,
    record_every: int = 1,
    best_by: Callable[[Iterate], ArrayLike] | None = None,
    progress: bool = False,
) -> Result:
    """Minimizes the expectation of `fun(params, batch, *args)`, in one compiled loop.

    `value`, `grad_norm`, `aux` and the trace are mini-batch estimates. The exception
    is the last point of a converged run, whose value and gradient norm are those of
    the check that ended it. For exact figures, have `record` compute them.

    Args:
        fun: Returns the mean loss of a batch, or (loss, aux) if `has_aux`.
        params: The start, or an earlier `Result` to resume with the same `key`.
        optimizer: It is passed `value`, `grad` and `value_fn` for the current batch.
        data: A pytree of arrays with a common leading axis, or a function that draws
            a batch: `data(key, size)`, or `data(key)` if its size is fixed.
        key: The PRNG key that determines the whole run.
        batch_size: Rows per step, drawn i.i.d. with replacement.
        max_steps: The most steps that this call takes. It can't be traced.
        tol: If positive, stop when a check finds the gradient norm at most this. A
            check uses all rows or, for a function, `check_every` fresh batches.
        check_every: Steps between checks. The default, one pass over the rows or 100
            for a function, spends as much on checks as on steps.
        shuffle: Go through the rows in shuffled epochs, leaving out each epoch's
            remainder. The paper's theorem does not cover this.
        microbatch_size: Evaluate this many rows at a time, to bound memory. The rows
            and their mean gradient stay the same; `aux` is averaged too.
        args: Further arguments to `fun`.
        has_aux: Whether `fun` has a second output, to be kept as `Result.aux`.
        has_key: Call `fun(params, batch, key, *args)` with a fresh key, for dropout.
        record: Maps an `Iterate` to any pytree, stacked in `trace.records`.
        record_every: Steps between calls of `record` and `best_by`.
        best_by: Scores an `Iterate`; the lowest is kept as `Result.best`. The theorem
            is about the smallest gradient norm, estimated by `lambda it: it.grad_norm`.
        progress: Show a tqdm bar. Needs the `progress` extra.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> loss = lambda mean, rows: jnp.mean((rows - mean) ** 2) / 2
    >>> result = oe.minimize_stochastic(
    ...     loss, 9.0, oe.ell_sgd(oe.Constant(1.0)), jnp.linspace(0.0, 2.0, 1000),
    ...     key=jax.random.key(0), batch_size=250, max_steps=500, tol=0.01,
    ... )
    >>> print(result.success, f"{result.params:.1f}")
    True 1.0
    """
    loss = as_loss(fun, has_aux)
    settings = Settings(
        optimizer=optimizer,
        max_steps=max_steps,
        tol=tol,
        record=record,
        record_every=record_every,
        best_by=best_by,
        progress=progress,
    )
    batch_size = chunk_size = check_count("batch_size", batch_size, at_least=1)
    if microbatch_size is not None:
        chunk_size = check_count("microbatch_size", microbatch_size, at_least=1)
    if check_every is not None:
        check_every = check_count("check_every", check_every, at_least=1)
    checked = is_traced(tol) or float(tol) > 0  # type: ignore[arg-type]

    def objective(data: Any, key: jax.Array, args: tuple[Any, ...]) -> _Stochastic:
        kind = Sampler if callable(data) else Epochs if shuffle else Rows
        source = kind(data, batch_size)
        check_size = source.check_size(check_every)
        return _Stochastic(
            loss=lambda x, batch, key: loss(x, batch, *[key] * has_key, *args),
            source=source,
            keys=jax.random.split(key, 4),
            batch_size=batch_size,
            chunk_size=min(chunk_size, batch_size),
            tol=tol if checked else None,
            check_size=check_size,
            check_every=check_every or -(-check_size // batch_size),
        )

    def run(start: Any, *inputs: Any) -> Result:
        problem = objective(*inputs)
        if has_aux and chunk_size < batch_size:
            problem.check_aux(start.params if isinstance(start, Result) else start)
        state = loop.iterate(problem, settings, *loop.begin(problem, settings, start))
        return loop.finish(problem, settings, *state)

    def twin(result: Result, start: Any, *inputs: Any) -> Result:
        return replay(objective(*inputs), settings, start, result)

    solve = partial(with_derivative_of, twin, run, settings.check_start(params))
    return first_accepted(
        partial(solve, check_data(rows, batch_size, shuffle), check_key(key), form)
        for rows in array_forms("data", data)
        for form in forms_of_args(args)
    )


@dataclasses.dataclass(kw_only=True)
class _Stochastic:
    """An `Objective` with a new batch at every step."""

    loss: Loss
    source: Rows | Sampler
    keys: jax.Array
    batch_size: int
    chunk_size: int
    tol: ArrayLike | None
    check_size: int
    check_every: int
    stochastic: bool = True

    def order(self, step: jax.Array, previous: Any) -> Any:
        return self.source.order(self.keys[_ORDER], step, previous)

    def evaluate(self, params: optax.Params, step: jax.Array, order: Any) -> Evaluation:
        chunk = lambda *rows: differentiate(
            self.loss, position(params), *self._inputs(step, order, *rows)
        )
        return mean_of_chunks(chunk, self.batch_size, self.chunk_size)

    def recall(
        self, opt_state: Any, evaluate: Callable[[], Evaluation], old: Iterate
    ) -> Any:
        return evaluate()

    def check_aux(self, params: optax.Params) -> None:
        step = jnp.zeros((), jnp.int32)
        inputs = lambda size: self._inputs(step, self.order(step, None), 0, size)
        aux = lambda size: self.loss(position(params), *inputs(size))[1]
        check_averageable(aux, self.chunk_size)

    def value_fn(self, step: jax.Array, order: Any) -> Callable[..., jax.Array]:
        def value(params: optax.Params) -> jax.Array:
            chunk = lambda *rows: self.loss(params, *self._inputs(step, order, *rows))[0]
            # This keeps its gradient in bounded memory.
            if self.chunk_size < self.batch_size and not is_eager():
                chunk = jax.checkpoint(chunk, static_argnums=(1,))
            return mean_of_chunks(chunk, self.batch_size, self.chunk_size)

        return value

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        if self.tol is None:
            return point, jnp.zeros((), bool)
        draw_key, fun_key = jax.random.split(self._key(_CHECK, point.num_steps))

        def chunk(first: Any, size: int) -> Any:
            batch = self.source.draw_check(draw_key, first, size)
            key = jax.random.fold_in(fun_key, first)
            return differentiate(self.loss, position(point.params), batch, key)[:2]

        def check() -> tuple[jax.Array, jax.Array, jax.Array]:
            value, grad = mean_of_chunks(chunk, self.check_size, self.chunk_size)
            norm = tree_norm(grad).value
            met = (norm <= jnp.asarray(self.tol).astype(norm.dtype)) & jnp.isfinite(value)
            return *tree_where(met, (value, norm), (point.value, point.grad_norm)), met

        due = (point.num_steps % self.check_every == 0) & (jnp.asarray(self.tol) > 0)
        unchecked = point.value, point.grad_norm, jnp.zeros((), bool)
        value, norm, met = lazy_where(due, check, unchecked)
        return point._replace(value=value, grad_norm=norm), met

    def complete(self, point: Iterate) -> Iterate:
        return point

    def _key(self, stream: int, step: jax.Array) -> jax.Array:
        return jax.random.fold_in(self.keys[stream], step)

    def _inputs(self, step: jax.Array, order: Any, first: Any, size: int) -> Any:
        batch = self.source.draw(self._key(_BATCH, step), step, order, first, size)
        return batch, jax.random.fold_in(self._key(_FUN, step), first)

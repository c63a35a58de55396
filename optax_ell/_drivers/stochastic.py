"""The stochastic driver."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from optax_ell._drivers.batches.objective import MiniBatches
from optax_ell._drivers.batches.sources import Epochs, Rows, Sampler, check_data
from optax_ell._drivers.loop.run import run_loop
from optax_ell._drivers.loop.step import spread_start
from optax_ell._drivers.setup.arrays import is_numpy, named_leaves, with_leaves
from optax_ell._drivers.setup.compiled import call_compiled
from optax_ell._drivers.setup.problem import as_args, as_loss, explaining_pandas
from optax_ell._drivers.setup.settings import Settings, check_bounds, check_tol, params_of
from optax_ell._numerics.checks import check_count, check_flag, check_key, is_traced
from optax_ell._numerics.lanes import lane_safe, of_kind
from optax_ell._result import Iterate, Result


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
    bounds: tuple[Any, Any] | None = None,
    stop: Callable[[Iterate], ArrayLike] | None = None,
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
    the check that ended it. For exact values, have `record` compute them.

    Every leaf of `params` is trained, and no other model state is carried from step to
    step. For batch statistics and the like, see "Model state" in docs/stochastic.md.

    Args:
        fun: Returns the mean loss of a batch, or (loss, aux) if `has_aux`.
        params: The start, or an earlier `Result` to resume with the same `key`.
        optimizer: It is passed `value`, `grad` and `value_fn` for the current batch.
        data: A pytree of arrays with a common leading axis, or a function that draws
            a batch: `data(key, size)`, or `data(key)` if its size is fixed. It is
            traced once, so it must draw with `jax.random`.
        key: The PRNG key that determines the whole run.
        batch_size: Rows per step, drawn i.i.d. with replacement.
        max_steps: The most steps that this call takes. It can't be traced.
        tol: If positive, stop when a check finds the gradient norm at most this. A
            check uses all rows or, for a function, `check_every` fresh batches.
        bounds: `(lower, upper)`, as for `minimize`. Each step is projected onto them.
        stop: A traced test on an `Iterate`, which ends the run as `Status.STOPPED`.
        check_every: Steps between checks. The default, one pass over the rows or 100
            for a function, spends as much on checks as on steps.
        shuffle: Go through the rows in shuffled epochs, leaving out each epoch's
            remainder. The paper's theorem does not cover this.
        microbatch_size: Evaluate this many rows at a time, to bound memory. The rows
            stay the same, and the micro-batches' losses, gradients and `aux` are averaged.
            That equals the whole batch's gradient only if the loss is a mean over rows.
            For a mean over unpadded tokens, divide by a constant per row, not by a count.
        args: Further arguments to `fun`. Their arrays become JAX's, as those of `data` do.
        has_aux: Whether `fun` has a second output, to be kept as `Result.aux`.
        has_key: Call `fun(params, batch, key, *args)` with a fresh key of the same kind
            as `key`, for dropout.
        record: Maps an `Iterate` to any pytree, stacked in `trace.records`.
        record_every: Steps between calls of `record`, `stop` and `best_by`.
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
    settings = Settings(optimizer, max_steps, record, record_every, stop, progress, best_by)
    batch_size = chunk_size = check_count("batch_size", batch_size, at_least=1)
    if microbatch_size is not None:
        chunk_size = check_count("microbatch_size", microbatch_size, at_least=1)
        chunk_size = min(chunk_size, batch_size)
    if check_every is not None:
        check_every = check_count("check_every", check_every, at_least=1)
    check_tol(tol)
    shuffle, has_key = check_flag("shuffle", shuffle), check_flag("has_key", has_key)
    checked = is_traced(tol) or float(tol) > 0  # type: ignore[arg-type]
    start, key = settings.check_start(params), check_key(key)
    box = check_bounds(bounds, start)

    given = data, args
    inputs = check_data(data, batch_size, shuffle), as_args(args)
    if callable(data):
        Sampler(data, chunk_size).check(lane_safe(key))
    # The arrays travel as a list, because `jit` would sort the keys of a dict.
    leaves = [x for _, x in named_leaves(inputs)]
    is_jax = lambda x: isinstance(x, jax.Array) or hasattr(type(x), "n_batch")  # Or sparse.
    arrays = [x if is_numpy(x) or is_jax(x) else None for x in leaves]

    def objective(start: Any, box: Any, key: Any, arrays: list[Any]) -> MiniBatches:
        pairs = zip(leaves, arrays, strict=True)
        data, args = with_leaves(inputs, (x if new is None else new for x, new in pairs))
        kind = Sampler if callable(data) else Epochs if shuffle else Rows

        def on_batch(x: optax.Params, batch: Any, new: jax.Array) -> Any:
            with explaining_pandas(given):
                return loss(x, batch, *[of_kind(new, key)] if has_key else [], *args)

        return MiniBatches(
            on_batch,
            settings,
            start,
            box,
            tol if checked else None,
            source=kind(data, batch_size),
            key=key,
            chunk_size=chunk_size,
            check_every=check_every,
        )

    def run(start: Any, *rest: Any) -> Result:
        start = spread_start(start, lambda x: objective(x, *rest))
        problem = objective(start, *rest)
        if has_aux and chunk_size < batch_size:
            problem.check_aux(params_of(start))
        return run_loop(problem, start)

    return call_compiled(run, start, box, key, arrays)

"""The deterministic driver."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.lbfgs import EllLbfgsState, ell_lbfgs
from optax_ell._drivers import deterministic
from optax_ell._drivers.derivatives import replay, with_derivative_of
from optax_ell._drivers.deterministic import (
    DEFAULT_TOL,
    FIRST_REACH,
    LATER_REACH,
    Deterministic,
)
from optax_ell._drivers.implicit import as_solution
from optax_ell._drivers.problem import as_loss, first_accepted, forms_of_args
from optax_ell._drivers.settings import Settings
from optax_ell._result import Iterate, Result


def minimize(
    fun: Callable[..., Any],
    params: optax.Params | Result,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 5000,
    tol: ArrayLike | None = None,
    args: Sequence[Any] = (),
    has_aux: bool = False,
    record: Callable[[Iterate], Any] | None = None,
    record_every: int = 1,
    progress: bool = False,
    implicit_diff: bool = False,
) -> Result:
    """Minimizes `fun(params, *args)` in one compiled loop, with any Optax optimizer.

    Each step evaluates `fun` and its gradient once, or not at all where a line search
    at the end of the chain has stored them. The result is always the last point with a
    finite value and gradient. The call works under `jit` and `vmap`; without `jit`
    around it, each call compiles anew.

    Args:
        fun: Returns a real scalar, or (scalar, aux) if `has_aux`.
        params: The start, or an earlier `Result` to resume.
        optimizer: By default `ell_lbfgs()`. Each update is passed `value`, `grad` and
            `value_fn`.
        max_steps: The most steps that this call takes, up to 1e8. It can't be traced.
        tol: Stop once the gradient norm is at most this; 0 runs every step. By default
            a run succeeds only at a local minimum, whatever the scale of `fun`.
        args: Further arguments to `fun`.
        has_aux: Whether `fun` has a second output, to be kept as `Result.aux`.
        record: Maps an `Iterate` to any pytree, stacked in `trace.records`.
        record_every: Record the start and then every so many steps.
        progress: Show a tqdm bar. Needs the `progress` extra.
        implicit_diff: Differentiate the minimum, not the steps that led to it, with
            respect to `args` and what `fun` closes over. The derivative is NaN unless
            the run has converged to an isolated minimum.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> barrier = lambda x, width=0.1: -jnp.log(x) - jnp.log(width - x)
    >>> result = oe.minimize(barrier, 1e-7)
    >>> print(result.success, f"{result.params:.4f}")
    True 0.0500
    >>> solve = lambda w: oe.minimize(barrier, 1e-7, args=(w,), implicit_diff=True).params
    >>> print(f"{jax.grad(solve)(0.1):.3f}")
    0.500
    """
    loss = as_loss(fun, has_aux)
    settings = Settings(
        optimizer=ell_lbfgs() if optimizer is None else optimizer,
        max_steps=max_steps,
        tol=DEFAULT_TOL if tol is None else tol,
        record=record,
        record_every=record_every,
        progress=progress,
    )

    start = settings.check_start(params)
    reach = None if tol is not None else _first_reach(settings.optimizer, start)

    def objective(args: tuple[Any, ...]) -> Deterministic:
        bound = lambda x: loss(x, *args)
        return Deterministic(bound, has_aux, settings.optimizer, settings.tol)

    def run(start: Any, args: tuple[Any, ...]) -> Result:
        return deterministic.run(objective(args), settings, start, reach)

    def twin(result: Result, start: Any, args: tuple[Any, ...]) -> Result:
        if implicit_diff:
            return as_solution(objective(args).loss, result)
        wary = dataclasses.replace(objective(args), trusting=False)
        return replay(wary, settings, start, result)

    solve = partial(with_derivative_of, twin, run, start)
    return first_accepted(partial(solve, form) for form in forms_of_args(args))


def _first_reach(optimizer: optax.GradientTransformation, start: Any) -> float:
    """More digits cost `ell_lbfgs` a few steps, and other optimizers thousands."""
    params = start.params if isinstance(start, Result) else start
    is_ours = lambda state: isinstance(state, EllLbfgsState)
    states = jax.tree.leaves(jax.eval_shape(optimizer.init, params), is_ours)
    return LATER_REACH if any(map(is_ours, states)) else FIRST_REACH

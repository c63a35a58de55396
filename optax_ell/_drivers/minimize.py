"""The deterministic driver."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._drivers import loop
from optax_ell._drivers.problem import (
    Evaluation,
    Loss,
    as_loss,
    call_compiled,
    check_args,
    differentiate,
    position,
)
from optax_ell._drivers.settings import Settings
from optax_ell._numerics.lanes import lazy_where
from optax_ell._result import Iterate, Result


def minimize(
    fun: Callable[..., Any],
    params: optax.Params | Result,
    optimizer: optax.GradientTransformation,
    *,
    max_steps: int,
    tol: ArrayLike = 1e-5,
    args: Sequence[Any] = (),
    has_aux: bool = False,
    record: Callable[[Iterate], Any] | None = None,
    record_every: int = 1,
    progress: bool = False,
) -> Result:
    """Minimizes `fun(params, *args)` with any Optax optimizer, in one `lax.scan`.

    Each step evaluates `fun` and its gradient once, or not at all where a line search
    at the end of the chain has stored them. A non-finite value, gradient or parameter
    ends the run at the last good point. The call works under `jit`, `vmap` and `grad`;
    without `jit` around it, each call compiles anew.

    Args:
        fun: Returns a real scalar, or (scalar, aux) if `has_aux`.
        params: The start, or an earlier `Result` to resume.
        optimizer: It is passed `value`, `grad` and `value_fn` on every update.
        max_steps: The most steps that this call takes. It can't be traced.
        tol: Stop once the gradient norm is at most this. 0 runs every step.
        args: Further arguments to `fun`.
        has_aux: Whether `fun` has a second output, to be kept as `Result.aux`.
        record: Maps an `Iterate` to any pytree, stacked in `trace.records`.
        record_every: Record the start and then every so many steps.
        progress: Show a tqdm bar. Needs the `progress` extra.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> barrier = lambda x: -jnp.log(x) - jnp.log(0.1 - x)
    >>> optimizer = oe.ell_gd(oe.Power(800.0, 2.0, 2.0))
    >>> result = oe.minimize(barrier, 1e-7, optimizer, max_steps=100, tol=1e-3)
    >>> print(result.success, f"{result.params:.4f}")
    True 0.0500
    """
    loss = as_loss(fun, has_aux)
    settings = Settings(
        optimizer=optimizer,
        max_steps=max_steps,
        tol=tol,
        record=record,
        record_every=record_every,
        progress=progress,
    )

    def run(start: Any, args: tuple[Any, ...]) -> Result:
        objective = _Deterministic(lambda x: loss(x, *args), has_aux, tol)
        return loop.run(objective, start, settings)

    return call_compiled(run, settings.check_start(params), check_args(args))


class _Deterministic:
    """An `Objective` that is the same function at every step."""

    stochastic = False

    def __init__(self, loss: Loss, has_aux: bool, tol: ArrayLike) -> None:
        self._loss, self._has_aux, self._tol = loss, has_aux, tol

    def start(self, params: optax.Params, step: jax.Array) -> tuple[Evaluation, Any]:
        evaluation = differentiate(self._loss, position(params))
        # The cursor only lends its types to the steps that evaluate nothing.
        return evaluation, evaluation._replace(grad=None)

    def advance(
        self, params: optax.Params, step: jax.Array, cursor: Any, opt_state: Any
    ) -> tuple[Evaluation, Any]:
        fresh = lambda: differentiate(self._loss, position(params))
        search = _final_line_search(opt_state, cursor.value.dtype)
        if search is None:
            return fresh(), cursor
        value = search.value.astype(cursor.value.dtype)
        stored = Evaluation(value, optax.tree.conj(search.grad), cursor.aux)
        return lazy_where(~jnp.isfinite(value), fresh, stored), cursor

    def value_fn(self, step: jax.Array, cursor: Any) -> Callable[..., jax.Array]:
        return lambda params: self._loss(params)[0]

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        return point, (point.grad_norm <= self._tol) & (jnp.asarray(self._tol) > 0)

    def complete(self, point: Iterate) -> Iterate:
        if self._has_aux and _final_line_search(point.opt_state, point.value.dtype):
            return point._replace(aux=self._loss(point.params)[1])
        return point


def _final_line_search(state: Any, dtype: Any) -> Any:
    """The state that holds the new point's value and gradient, if there is one.

    Only the last link of a chain qualifies. Whatever follows or wraps a line search
    may change its update, and then it has evaluated some other point.
    """
    while type(state) is tuple and state:
        state = state[-1]
    value, grad = getattr(state, "value", None), getattr(state, "grad", None)
    if grad is None or not isinstance(value, jax.Array):
        return None
    return state if value.dtype.itemsize >= dtype.itemsize else None

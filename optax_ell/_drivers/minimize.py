"""The deterministic driver."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_ell._adaptive.lbfgs.optimizer import ell_lbfgs
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.optimizer import has_line_search
from optax_ell._drivers.loop.run import run_loop
from optax_ell._drivers.loop.step import spread_start
from optax_ell._drivers.setup import problem
from optax_ell._drivers.setup.compiled import call_compiled
from optax_ell._drivers.setup.settings import Settings, check_bounds, check_tol, params_of
from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import check_flag, full_precision, is_eager, is_traced
from optax_ell._result import Iterate, Result
from optax_ell._solution.implicit import follow_minimum
from optax_ell._solution.local import second_order


def minimize(
    fun: Callable[..., Any],
    params: optax.Params | Result,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 5000,
    tol: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    stop: Callable[[Iterate], ArrayLike] | None = None,
    args: Sequence[Any] = (),
    has_aux: bool = False,
    record: Callable[[Iterate], Any] | None = None,
    record_every: int = 1,
    progress: bool = False,
    implicit_diff: bool | None = None,
) -> Result:
    """Minimizes `fun(params, *args)` in one compiled loop, with an Optax optimizer.

    Each step evaluates `fun` and its gradient once. A line search evaluates them for each
    of its trials instead. With no `tol`, the run also checks from time to time, by the
    Hessian, whether it is at a minimum. A success is then within about 0.3% of each
    parameter's size, and usually within 0.01%. The result is the last point with a finite
    value and gradient, or the start if there is none.

    The call works under `jit`, `vmap` and `grad`. Outside `jit` it compiles only if no
    recent call has computed the same thing.

    Args:
        fun: Returns a real scalar, or (scalar, aux) if `has_aux`.
        params: The start, or an earlier `Result` to resume.
        optimizer: By default `ell_lbfgs()`. Each update is passed `value`, `grad` and
            `value_fn`.
        max_steps: The most steps that this call takes, up to 1e8. It can't be traced.
        tol: Stop once the gradient norm is at most this; 0 runs every step. By default
            a run succeeds only at a local minimum, whatever the scale of `fun`.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `params` or a
            prefix of it. `fun` is evaluated only within them, and the start is clipped.
        stop: A traced test on an `Iterate`, which ends the run as `Status.STOPPED`.
        args: Further arguments, which reach `fun` as they are.
        has_aux: Whether `fun` has a second output, to be kept as `Result.aux`.
        record: Maps an `Iterate` to any pytree, stacked in `trace.records`.
        record_every: Call `record` and `stop` at the start and every so many steps.
        progress: Show a tqdm bar. Needs the `progress` extra.
        implicit_diff: Differentiate the minimum, not the steps that led to it, with
            respect to `args`, `bounds` and what `fun` closes over. It is the default if
            the optimizer has a line search. Under a symmetry the derivative is that of
            least norm. Where it is not known, as for a run that failed, it is NaN.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> barrier = lambda x, width=0.1: -jnp.log(x) - jnp.log(width - x)
    >>> result = oe.minimize(barrier, 1e-7)
    >>> print(result.success, f"{result.params:.4f}")
    True 0.0500
    >>> print(oe.minimize(barrier, 1e-7, bounds=(None, 0.03125)).params)
    0.03125
    >>> solve = lambda w: oe.minimize(barrier, 1e-7, args=(w,)).params
    >>> print(f"{jax.grad(solve)(0.1):.3f}")
    0.500
    """
    chosen = ell_lbfgs() if optimizer is None else optimizer
    settings = Settings(chosen, max_steps, record, record_every, stop, progress)
    if tol is not None:
        check_tol(tol)
    start = settings.check_start(params)
    box = check_bounds(bounds, start)
    size = optax.tree.size(params_of(start))
    if by_default := implicit_diff is None:
        state = lambda: jax.eval_shape(lambda: chosen.init(params_of(start)))
        implicit_diff = size and (optimizer is None or has_line_search(state()))
    implicit_diff = check_flag("implicit_diff", implicit_diff)
    needs_hessian = tol is None or implicit_diff
    if needs_hessian and not size:
        raise ValueError("`params` holds no number to fit. Pass at least one.")
    # Rounded matrix products would pass for a wrong gradient in the optimality check.
    precision = full_precision if needs_hessian else contextlib.nullcontext
    unclosed, args = problem.as_loss(fun, has_aux), problem.as_args(args)
    with precision():
        at = lambda x: problem.close_loss(unclosed, x, args)(x)
        start = spread_start(start, lambda x: Objective(at, settings, x, box, tol))
        loss = problem.close_loss(unclosed, problem.position(params_of(start)), args)
    if by_default and any(isinstance(x, jax.Ref) for x in jax.tree.leaves(loss)):
        implicit_diff = False  # No derivative rule can take it.

    def run(loss: Partial, start: Any, box: Box | None, tol: Any) -> Result:
        if not implicit_diff:
            return _take_steps(loss, start, box, tol, settings)
        result = _take_steps(*jax.lax.stop_gradient((loss, start, box)), tol, settings)
        return _as_solution(loss, box, result)

    # The default run calls no function of the user's but the loss.
    plain = optimizer is None and not settings.watched and not settings.progress
    summary = _summarize, (settings.max_steps, implicit_diff)
    with precision():  # A custom derivative of the loss is traced only now.
        return call_compiled(run, loss, start, box, tol, summary=summary if plain else None)


def _take_steps(
    loss: Partial, start: Any, box: Box | None, tol: Any, settings: Settings
) -> Result:
    return run_loop(Objective(loss, settings, start, box, tol), start)


def _summarize(loss: Partial, start: Any, *rest: Any) -> Any:
    """The inputs of a run, and everything that it asks of the loss."""
    params = problem.position(params_of(start))
    return start, rest, problem.differentiate(loss, params), second_order(loss, params)


def _as_solution(loss: Partial, box: Box | None, result: Result) -> Result:
    """`result`, whose `params`, `value` and `aux` follow the minimum as the loss moves."""
    if is_eager() and not is_traced((result, box)):  # The loss must then see no tracer.
        return result
    result = jax.lax.stop_gradient(result)
    x, value, aux = follow_minimum(loss, box, problem.position(result.params), result)
    params = problem.each_position(lambda _: x, result.params)
    return dataclasses.replace(result, params=params, value=value, aux=aux)

"""Derivatives of a run, whose own loop has none."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._drivers import loop
from optax_ell._drivers.problem import Evaluation, call_compiled, compile_for
from optax_ell._drivers.settings import Settings
from optax_ell._numerics.checks import is_eager, is_traced
from optax_ell._numerics.lanes import any_lane
from optax_ell._numerics.opaque import opaque
from optax_ell._numerics.trees import all_finite
from optax_ell._result import Result


def with_derivative_of(
    twin: Callable[..., Result], run: Callable[..., Result], *inputs: Any
) -> Result:
    """`run(*inputs)`, with the derivative of its equal `twin(result, *inputs)`.

    A while loop is the fastest way to run, and has no reverse mode. The twin has one,
    and is computed only when a derivative is wanted.
    """
    sources: Any
    if is_eager():  # Python runs the loop, and no loss is traced.
        result = sources = run(*inputs)
    else:
        compiled, arrays = compile_for(lambda *x: opaque(lambda: run(*x)), *inputs)
        result = compiled(arrays)
        sources = arrays, jax.make_jaxpr(compiled)(arrays).consts  # What it closes over.
    sources = [x for x in jax.tree.leaves(sources) if is_traced(x) and _is_inexact(x)]
    if not sources:
        return result
    result, wanted = jax.lax.stop_gradient(result), any_lane(_is_differentiated(sources))
    again = lambda: call_compiled(twin, result, *inputs)
    if is_traced(wanted):
        copy = jax.lax.cond(wanted, again, lambda: result)
    else:
        copy = again() if wanted else result
    return jax.tree.map(_borrow_derivative, result, copy)


def replay(objective: Any, settings: Settings, start: Any, result: Result) -> Result:
    """Takes the steps that led to `result`, and none of those that failed after it."""
    objective, end = _Guarded(objective), result.num_steps
    settings = dataclasses.replace(settings, progress=False)

    def advance(state: Any, _: None) -> Any:
        old, history = state
        old = old._replace(running=old.head.num_steps < end)
        # Under `vmap`, the inner branch keeps a stopped lane's NaNs out of derivatives.
        step = lambda: loop.step(objective, settings, end, old)
        lane = lambda: jax.lax.cond(old.running, step, lambda: old)
        new = jax.lax.cond(any_lane(old.running), lane, lambda: old)
        return (new, loop.log(objective, settings, old, new, history)), None

    state = loop.begin(objective, settings, start)
    state, _ = jax.lax.scan(advance, state, length=settings.max_steps)
    return loop.finish(objective, settings, *state)


class _Guarded:
    """An objective whose non-finite evaluations have no derivative, rather than NaN."""

    def __init__(self, objective: Any) -> None:
        self._objective = objective

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def evaluate(self, *where: Any) -> Evaluation:
        evaluate = lambda: self._objective.evaluate(*where)
        trial = jax.lax.stop_gradient(evaluate())
        return jax.lax.cond(all_finite(trial[:2]), evaluate, lambda: trial)


@jax.custom_jvp
def _is_differentiated(sources: list[jax.Array]) -> jax.Array:
    return jnp.zeros((), bool)


@_is_differentiated.defjvp
def _is_differentiated_jvp(primals: Any, tangents: Any) -> Any:
    return jnp.ones((), bool), np.zeros((), jax.dtypes.float0)


def _borrow_derivative(x: jax.Array, twin: jax.Array) -> jax.Array:
    return _with_tangent_of(x, twin) if _is_inexact(x) else x


def _is_inexact(x: jax.Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@jax.custom_jvp
def _with_tangent_of(x: jax.Array, twin: jax.Array) -> jax.Array:
    return x


@_with_tangent_of.defjvp
def _with_tangent_of_jvp(primals: Any, tangents: Any) -> Any:
    return _with_tangent_of(*primals), tangents[1]

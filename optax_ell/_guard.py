"""Keeps the NaNs of a rejected step out of a run's derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

T = TypeVar("T")


def guarded(attempt: Callable[[], tuple[T, jax.Array]]) -> tuple[T, jax.Array]:
    """Runs `attempt`, which returns (output, keep). Unless kept, it has no derivative.

    Dropping the output with `where` is not enough, as reverse mode would still form
    0·NaN inside `attempt`. So the tangents of all that it closes over are masked too.
    """
    closed, shapes = jax.make_jaxpr(attempt, return_shape=True)()
    jaxpr = closed.jaxpr

    def call(*inputs: Any) -> list[jax.Array]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs))()

    def jvp(inputs: Any, tangents: Any) -> Any:
        live = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        outputs, linear = jax.linearize(
            lambda varied: call(*(varied.get(i, x) for i, x in enumerate(inputs))),
            {i: inputs[i] for i in live},
        )
        mask = lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(keep, t, 0)
        keep = outputs[-1]
        return outputs, linear(jax.tree.map(mask, live))

    run = jax.custom_jvp(call)
    run.defjvp(jvp, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts))

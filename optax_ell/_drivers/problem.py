"""Turns what users pass as `fun`, `params` and `args` into what a loop needs."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._drivers.tables import array_forms, is_table
from optax_ell._numerics.checks import inexact_dtype, is_eager, is_numeric
from optax_ell._result import Result

Loss = Callable[..., tuple[jax.Array, Any]]
T = TypeVar("T")
_REFUSALS = TypeError, ValueError, LookupError, AttributeError, NotImplementedError


class Evaluation(NamedTuple):
    """The objective at one point. `grad` is conjugated: it points uphill."""

    value: jax.Array
    grad: optax.Updates
    aux: Any


def as_params(params: Any) -> optax.Params:
    """Converts every leaf to a strongly typed floating or complex array."""
    if isinstance(params, Result):
        raise TypeError("`params` is a `Result`. Pass `result.params`.")

    def convert(leaf: Any) -> jax.Array:
        if not is_numeric(leaf):
            raise TypeError(
                f"`params` must be a pytree of numbers and arrays, but holds {leaf!r}. "
                "Split the rest off first, as with `equinox.partition` or `nnx.split`."
            )
        return jnp.asarray(leaf, inexact_dtype(leaf))

    return jax.tree.map(convert, params)


def as_loss(fun: Any, has_aux: bool) -> Loss:
    """Wraps `fun` to return (value, aux), and to complain if it can't be minimized."""
    if not callable(fun):
        raise TypeError(f"`fun` must be the function to minimize, got {fun!r}.")

    def loss(*args: Any) -> tuple[jax.Array, Any]:
        output = fun(*args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair (loss, aux).")
        value, aux = output if has_aux else (output, None)
        if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
            raise TypeError(
                f"`fun` must return a scalar, got a {type(value).__name__}. If it "
                "returns (loss, aux), drop aux, or give `minimize` `has_aux=True`."
            )
        value = jnp.asarray(value)
        if value.ndim:
            raise ValueError(
                f"`fun` must return a scalar, got shape {value.shape}. Reduce it with "
                "`jnp.mean` or `jnp.sum`."
            )
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                f"`fun` must return a real floating-point loss, got {value.dtype}. "
                "Take `jnp.real` of a complex one."
            )
        return value.astype(value.dtype), aux

    return loss


def differentiate(loss: Loss, params: optax.Params, *args: Any) -> Evaluation:
    (value, aux), grad = jax.value_and_grad(loss, has_aux=True)(params, *args)
    return Evaluation(value, optax.tree.conj(grad), aux)


def forms_of_args(args: Any) -> Iterator[tuple[Any, ...]]:
    """Yields `args` as they are and then, if they hold pandas objects, as arrays."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got a {type(args).__name__}. Write `args=(x,)`."
        )
    yield tuple(args)
    if any(map(is_table, jax.tree.leaves(args))):
        yield from array_forms("args", tuple(args))


def first_accepted(calls: Iterable[Callable[[], T]]) -> T:
    """The result of the first call that traces, or else the first call's error."""
    errors: list[Exception] = []
    for call in calls:
        try:
            return call()
        except _REFUSALS as error:
            errors.append(error)
    first, *others = errors
    for text in sorted({repr(error) for error in others} - {repr(first)}):
        first.add_note(f"Called another way, it raised {text[:300]}")
    raise first


def call_compiled(function: Callable[..., Any], *inputs: Any) -> Any:
    """Calls `function` under `jit`, with arrays as arguments and all else as it is.

    Nothing is cached between calls, so a `fun` that reads a changed global is never
    stale. Callers who want one compilation put their own `jit` around the run.
    """
    compiled, arrays = compile_for(function, *inputs)
    return compiled(arrays)


def compile_for(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """`function` as a jitted function of the arrays in `inputs`, and those arrays."""
    leaves, structure = jax.tree.flatten(inputs)
    is_array = lambda x: (
        isinstance(x, jax.Array)
        or (isinstance(x, np.ndarray) and x.dtype.kind not in "OSU")
    )

    def run(arrays: dict[int, jax.Array]) -> Any:
        merged = (arrays.get(i, leaf) for i, leaf in enumerate(leaves))
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jit(run), {i: x for i, x in enumerate(leaves) if is_array(x)}


def shapes_of(compute: Callable[[], Any]) -> Any:
    """Stand-ins for the result's arrays. With `jit` disabled, no loss sees a tracer."""
    return compute() if is_eager() else jax.eval_shape(compute)


def position(params: optax.Params) -> optax.Params:
    """Where `fun` is evaluated: `optax.lookahead` wants its fast parameters."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params

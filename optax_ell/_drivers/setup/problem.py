"""Turns what users pass as `fun`, `params` and `args` into what a loop needs."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial, keystr

from optax_ell._drivers.setup.arrays import (
    check_leaf,
    is_numpy,
    is_pandas,
    map_leaves,
    named_leaves,
)
from optax_ell._numerics.checks import check_flag, inexact_dtype, is_numeric
from optax_ell._numerics.closures import close
from optax_ell._result import Result

Loss = Callable[..., tuple[jax.Array, Any]]


class Evaluation(NamedTuple):
    """The objective at one point. `grad` is conjugated: it points uphill."""

    value: jax.Array
    grad: optax.Updates
    aux: Any


def as_params(params: Any) -> optax.Params:
    """Converts every leaf to a strongly typed floating or complex array."""
    if isinstance(params, Result):
        raise TypeError("`params` is a `Result`. Pass `result.params`.")
    named = {f"`params{keystr(path)}`": x for path, x in jax.tree.leaves_with_path(params)}
    for name, x in named.items():
        if not is_numeric(x):
            raise TypeError(
                f"`params` must be a pytree of numbers and arrays, but {name} is {x!r}. "
                "Split the rest off first, as with `equinox.partition` or `nnx.split`."
            )
    integers = [name for name, x in named.items() if inexact_dtype(x) != jnp.result_type(x)]
    is_number = lambda x: isinstance(x, int | float)
    is_vector = isinstance(params, list | tuple) and all(map(is_number, params))
    if 0 < len(integers) < len(named) and not is_vector:
        raise TypeError(
            f"{', '.join(integers)}: an integer beside floats may be a constant, but every "
            "leaf of `params` is fitted. To fit it, make it a float. Otherwise move it to "
            "`args`, or split it off, as with `nnx.split(model, nnx.Param, ...)`."
        )
    return jax.tree.map(lambda x: jnp.asarray(x, inexact_dtype(x)), params)


def as_loss(fun: Any, has_aux: bool) -> Loss:
    """Wraps `fun` to return (value, aux), and to complain if it can't be minimized."""
    if not callable(fun):
        raise TypeError(f"`fun` must be the function to minimize, got {fun!r}.")
    has_aux = check_flag("has_aux", has_aux)

    def loss(params: optax.Params, *args: Any) -> tuple[jax.Array, Any]:
        before = jax.tree.leaves(params)
        output = fun(params, *args)
        if list(map(id, jax.tree.leaves(params))) != list(map(id, before)):
            raise ValueError(
                '`fun` changes `params` in place, which a run would lose. See "Model '
                'state" in docs/stochastic.md. Pass the parameters alone.'
            )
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
    try:
        (value, aux), grad = jax.value_and_grad(loss, has_aux=True)(params, *args)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            "`fun` has only forward-mode derivatives, as with a `lax.while_loop`. Give it "
            "a `jax.custom_jvp` built on `jax.jacfwd`: see 'A loss with a while loop' in "
            "docs/derivatives.md."
        ) from error
    return Evaluation(value, optax.tree.conj(grad), aux)


@contextlib.contextmanager
def explaining_pandas(inputs: Any) -> Iterator[None]:
    """Adds the remedies to an error in tracing `fun`, if `inputs` has a pandas object."""
    try:
        yield
    except Exception as error:
        if not any(is_pandas(x) for _, x in named_leaves(inputs)):
            raise
        raise TypeError(
            "`fun` failed, perhaps on a pandas object. JAX needs its `to_numpy()`. One in "
            "`args` reaches `fun` as it is. A DataFrame in `data` is a matrix, so for "
            f"columns by name pass `dict(frame.items())`. The error was {error!r}"
        ) from error


def as_args(args: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got a {type(args).__name__}. Write `args=(x,)`."
        )
    return map_leaves(check_leaf, tuple(args), "args")


def close_loss(loss: Loss, params: optax.Params, args: tuple[Any, ...]) -> Partial:
    """`loss` as a function of the parameters alone, and as a pytree of all its arrays.

    NumPy arrays stay NumPy's, since `t - t[0]` may need digits that float32 lacks.
    """

    def closed(convert: Callable[[np.ndarray], bool]) -> Partial:
        to_jax = lambda _, x: jnp.asarray(x) if is_numpy(x) and convert(x) else x
        own = map_leaves(to_jax, args)
        return close(lambda x: loss(x, *own), params)

    with explaining_pandas(args):
        try:  # A 0-d array would be compiled in, as a scalar is.
            return closed(lambda x: not x.ndim)
        except (jax.errors.TracerArrayConversionError, AttributeError):
            return closed(lambda x: True)  # NumPy has no traced index, and no `.at`.


def position(params: optax.Params) -> optax.Params:
    """Where `fun` is evaluated: `optax.lookahead` wants its fast parameters."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def each_position(function: Callable[[Any], Any], params: optax.Params) -> optax.Params:
    """`function(params)`, or that of both the fast and the slow parameters."""
    if isinstance(params, optax.LookaheadParams):
        return optax.LookaheadParams(*map(function, params))
    return function(params)

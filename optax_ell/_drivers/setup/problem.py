"""Turns what users pass as `fun`, `params` and `args` into what a loop needs."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from optax_ell._drivers.setup.tables import choose_layout
from optax_ell._numerics.checks import (
    REFUSALS,
    check_flag,
    inexact_dtype,
    is_numeric,
    shapes_of,
    warn,
)
from optax_ell._numerics.closures import close, split_arrays
from optax_ell._result import Result

Loss = Callable[..., tuple[jax.Array, Any]]


class Evaluation(NamedTuple):
    """The objective at one point. `grad` is conjugated: it points uphill."""

    value: jax.Array
    grad: optax.Updates
    aux: Any


def as_params(params: Any) -> optax.Params:
    """Converts every leaf to a strongly typed floating or complex array.

    An integer beside floats may be meant as a constant, except in a list of numbers.
    """
    if isinstance(params, Result):
        raise TypeError("`params` is a `Result`. Pass `result.params`.")

    def convert(leaf: Any) -> jax.Array:
        if not is_numeric(leaf):
            raise TypeError(
                f"`params` must be a pytree of numbers and arrays, but holds {leaf!r}. "
                "Split the rest off first, as with `equinox.partition` or `nnx.split`."
            )
        return jnp.asarray(leaf, inexact_dtype(leaf))

    converted, integers = jax.tree.map(convert, params), _integers(params)
    is_number = lambda x: isinstance(x, int | float)
    is_vector = isinstance(params, list | tuple) and all(map(is_number, params))
    if 0 < len(integers) < len(jax.tree.leaves(params)) and not is_vector:
        warn(
            f"{', '.join(integers)}: an integer in `params` is fitted as a float, like the "
            "other leaves. If you mean that, make it a float. If it is a constant, move it "
            "to `args`."
        )
    return converted


@contextlib.contextmanager
def naming_integers(params: Any, use: Callable[[Any], Any]) -> Iterator[None]:
    """Explains an error that comes from converting integer leaves to floats."""
    try:
        yield
    except REFUSALS as error:
        integers = [] if isinstance(params, Result) else _integers(params)
        floats = lambda: jax.tree.map(lambda x: jnp.asarray(x, inexact_dtype(x)), params)
        if integers and _works(lambda: use(params)) and not _works(lambda: use(floats())):
            raise TypeError(
                f"{', '.join(integers)}: `fun` needs an integer here, but every leaf of "
                "`params` is fitted as a float. Move constants to `args`."
            ) from error
        raise


def _integers(params: Any) -> list[str]:
    return [
        f"`params{jax.tree_util.keystr(path)}`"
        for path, x in jax.tree.leaves_with_path(params)
        if is_numeric(x) and inexact_dtype(x) != jnp.result_type(x)
    ]


def _works(compute: Callable[[], Any]) -> bool:
    try:
        shapes_of(compute)
    except REFUSALS:
        return False
    return True


def as_loss(fun: Any, has_aux: bool) -> Loss:
    """Wraps `fun` to return (value, aux), and to complain if it can't be minimized."""
    if not callable(fun):
        raise TypeError(f"`fun` must be the function to minimize, got {fun!r}.")
    has_aux = check_flag("has_aux", has_aux)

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


@contextlib.contextmanager
def explaining_forward_only() -> Iterator[None]:
    """Adds the remedy to JAX's refusal to take reverse mode through a while loop."""
    try:
        yield
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            "`fun` has only forward-mode derivatives, as with a `lax.while_loop`. Give it "
            "a `jax.custom_jvp` built on `jax.jacfwd`: see 'A loss with a while loop' in "
            "docs/derivatives.md."
        ) from error


def differentiate(loss: Loss, params: optax.Params, *args: Any) -> Evaluation:
    with explaining_forward_only():
        (value, aux), grad = jax.value_and_grad(loss, has_aux=True)(params, *args)
    return Evaluation(value, optax.tree.conj(grad), aux)


def as_args(args: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got a {type(args).__name__}. Write `args=(x,)`."
        )
    return tuple(args)


def close_loss(loss: Loss, params: optax.Params, args: tuple[Any, ...]) -> Partial:
    """`loss` as a function of the parameters alone, and as a pytree of all its arrays."""

    def closed(args: tuple[Any, ...]) -> Partial:
        merge, arrays = split_arrays(args)
        bound = close(lambda arrays, x: loss(x, *merge(arrays)), arrays, params)
        return Partial(lambda bound, arrays, x: bound(arrays, x), bound, arrays)

    def use(args: tuple[Any, ...]) -> Any:
        return shapes_of(lambda: closed(args)(params))

    return closed(choose_layout("args", args, use, raw=True))


def position(params: optax.Params) -> optax.Params:
    """Where `fun` is evaluated: `optax.lookahead` wants its fast parameters."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def each_position(function: Callable[[Any], Any], params: optax.Params) -> optax.Params:
    """`function(params)`, or that of both the fast and the slow parameters."""
    if isinstance(params, optax.LookaheadParams):
        return optax.LookaheadParams(*map(function, params))
    return function(params)

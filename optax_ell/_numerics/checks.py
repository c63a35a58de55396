"""Argument checks. Traced values pass: they can't be known up front."""

import contextlib
import importlib
import math
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_STATIC = (
    "Pass a Python value: close over it, or mark it static with `static_argnames` in "
    "`jax.jit` or `static_args` in `optax.inject_hyperparams`."
)


def is_eager() -> bool:
    """Whether `jax.disable_jit` is on, so that a user's function must see no tracer."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Traces matrix products at full precision, unless the user has chosen a precision.

    By default a GPU or TPU rounds their float32 inputs to 10 or 7 bits.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` is known only at run time."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))


def under_jit() -> bool:
    """Whether a caller's `jit` is tracing, where even a sum of constants is traced."""
    return is_traced(jax.lax.add(0, 0))


def is_key(x: Any) -> bool:
    return jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)


def is_readable(tree: Any, sample: Any) -> bool:
    """Whether `tree` holds data to print, and not tracers, shapes or axes."""
    arrays = isinstance(sample, jax.Array | np.ndarray | np.generic)
    return arrays and jnp.issubdtype(sample.dtype, jnp.integer) and not is_traced(tree)


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array)


def is_real(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def check_real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    scalar: bool = True,
    finite: bool = True,
    hint: str = "",
    if_array: str = "To sweep over several values, use one `jax.vmap` for each axis.",
) -> None:
    """Requires real numbers within the given bound."""
    if type(value) is int:  # NumPy has no integer type for a large one.
        value = float(value)
    array = value if is_traced(value) else np.asarray(check_unmasked(name, value))
    if not is_real(getattr(array, "dtype", object)):
        raise TypeError(f"`{name}` must be a real number, got {value!r}. {hint}".strip())
    if scalar and array.ndim:
        raise ValueError(f"`{name}` must be a scalar, got shape {array.shape}. {if_array}")
    if is_traced(value):
        return
    valid = np.isfinite(array) if finite else ~np.isnan(array)
    wanted = "finite" if finite else "a number"
    if above is not None:
        valid, wanted = valid & (array > above), f"finite and above {above:g}"
    if at_least is not None:
        valid, wanted = valid & (array >= at_least), f"finite and at least {at_least:g}"
    if not valid.all():
        got = array[~valid].flat[0]
        raise ValueError(f"`{name}` must be {wanted}, got {got}. {hint}".strip())


def check_range(name: str, value: Any, dtype: Any) -> None:
    """Refuses a number that `dtype` would turn into 0 or ∞."""
    size, info = (
        np.abs(np.asarray(0 if is_traced(value) else value, float)),
        np.finfo(dtype),
    )
    lost = ((size > 0) & (size < info.tiny)) | ((size > info.max) & (size < np.inf))
    if lost.any():
        raise ValueError(
            f"`{name}` has a number of size {size[lost][0]:g}, which {info.dtype} can't "
            "hold. Rescale the problem, or use float64, with `jax_enable_x64` set first."
        )


def check_count(name: str, value: Any, *, at_least: int, at_most: int = 2**31 - 1) -> int:
    """Returns `value` as a Python int, for sizes that shape the compiled program."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes array shapes, so it can't be traced. {_STATIC}")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an int, got {value!r}.") from None
    if not at_least <= count <= at_most:
        raise ValueError(f"`{name}` must be from {at_least} to {at_most:,}, got {count:,}.")
    return count


def check_lanes(name: str, sizes: list[int]) -> None:
    if (lanes := math.prod(sizes)) > 10**8:
        raise ValueError(
            f"`{name}` has {lanes:,} combinations, and the limit is 1e8. Take fewer values."
        )


def check_key(key: Any) -> jax.Array:
    """Returns a typed key, so that old and new style keys give the same run."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif not is_key(key) or key.ndim:
        raise TypeError(
            f"`key` must be one PRNG key, got {key!r}. Pass `jax.random.key(seed)`, "
            "and use `jax.vmap` for several."
        )
    return key


def check_no_refs(tree: Any) -> Any:
    """Returns `tree`. JAX can't take a mutable array through a derivative rule."""
    if any(isinstance(x, jax.Ref) for x in jax.tree.leaves(tree)):
        raise TypeError(
            "`fun` or `optimizer` uses a `jax.new_ref`, which a run can't follow. Read it "
            "before the call, as in `args=(ref[...],)`. To get values out, use `has_aux`."
        )
    return tree


def check_unmasked(name: str, x: Any) -> Any:
    """Returns `x`, less any mask that hides nothing."""
    if not isinstance(x, np.ma.MaskedArray):
        return x
    if np.ma.is_masked(x):
        raise ValueError(
            f"`{name}` has masked entries, and JAX would ignore the mask. Drop them, or "
            "fill them, as with `x.filled(0)`, and apply `x.mask` yourself."
        )
    return x.data


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is missing. It comes with the `{extra}` extra: "
            f'run `pip install ".[{extra}]"` in a clone of optax_ell.'
        ) from error


def inexact_dtype(value: Any) -> np.dtype:
    """The dtype of `value`, or the default float for integers."""
    dtype = jnp.result_type(value)
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


def as_float(value: ArrayLike) -> jax.Array:
    """Converts to float32 or, if `value` is wider, to its own precision."""
    array = jnp.asarray(value)
    dtype = inexact_dtype(array)
    return array.astype(dtype if dtype.itemsize >= 4 else jnp.float32)


def check_norms(name: str, value: Any) -> jax.Array:
    """Converts norms or distances to floats, and refuses negative ones."""
    array = (jnp if is_traced(value) else np).asarray(check_unmasked(name, value))
    if not is_real(array.dtype):
        raise TypeError(f"`{name}` must hold real numbers, got {value!r}.")
    if not is_traced(value) and np.any(array < 0):
        raise ValueError(f"`{name}` is a norm, so it can't be negative; got {value}.")
    return as_float(array)


def nan_unless(valid: jax.Array, x: jax.Array) -> jax.Array:
    """`x` where `valid`, else NaN, with no NaN constant for `jax_debug_nans` to trip on."""
    flag = valid.astype(x.dtype)
    return x * flag / flag


def check_flag(name: str, value: Any, *, static: bool = True) -> Any:
    """Refuses what would be true merely by not being empty, as "no" is."""
    if is_traced(value):
        if not static:
            return value
        raise TypeError(f"`{name}` shapes the program, so it can't be traced. {_STATIC}")
    if value is not None and not (is_numeric(value) or isinstance(value, np.bool_)):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def shapes_of(compute: Callable[[], Any]) -> Any:
    """Stand-ins for the result's arrays. With `jit` disabled, no loss sees a tracer."""
    return compute() if is_eager() else jax.eval_shape(compute)

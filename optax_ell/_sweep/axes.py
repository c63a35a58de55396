"""The axes of a sweep: what `run` gets along each, and how that is labelled."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._drivers.setup.arrays import check_leaf, is_numpy, map_leaves, named_leaves
from optax_ell._numerics.checks import check_lanes, check_range, is_real, is_traced


class Axis(NamedTuple):
    labels: Any  # The numbers or texts as they were given, or else 0, 1, 2, ...
    values: Any  # A list if the axis is static, and otherwise arrays with a row for each.
    static: bool


def as_axes(axes: Any, static: Any) -> dict[str, Axis]:
    if not (isinstance(axes, Mapping) and axes and all(isinstance(x, str) for x in axes)):
        raise TypeError(
            "`axes` must map one or more of `run`'s keywords to their values, as in "
            "`dict(rate=[0.1, 1], seed=range(5))`."
        )
    static = [static] if isinstance(static, str) else list(static)
    if unknown := [name for name in static if name not in axes]:
        raise ValueError(f"`static` names {unknown}, but the axes are {list(axes)}.")
    check_lanes("axes", [_length(f"axes[{name!r}]", x) for name, x in axes.items()])
    return {name: _axis(f"axes[{name!r}]", x, name in static) for name, x in axes.items()}


def _is_list(values: Any) -> bool:
    return isinstance(values, Sequence) and not isinstance(values, str | bytes)


def _length(name: str, values: Any) -> int:
    shapes: set[Any]
    if _is_list(values):
        shapes = {(len(values),)}
    else:
        shapes = {getattr(x, "shape", ())[:1] for _, x in named_leaves(values)}
    if len(shapes) != 1 or shapes & {(), (0,)}:
        raise ValueError(
            f"`{name}` must be a list of one or more values, or arrays that hold them "
            "along their first dimension. Pass a single value to `run` yourself."
        )
    return shapes.pop()[0]


def _axis(name: str, values: Any, static: bool) -> Axis:
    size, is_list = _length(name, values), _is_list(values)
    if static and is_traced(values):
        raise TypeError(f"`{name}` is static, so it can't be traced. Pass Python values.")
    if is_list and not static:
        values = _stack(name, values)
    elif not is_list:
        values = map_leaves(_as_array, values, name)
    labels = _labels(name, values, size)
    if not static:
        return Axis(labels, map_leaves(_for_vmap, values, name), static)
    if not is_list:
        row = lambda i: lambda _, x: x[i : i + 1].tolist()[0] if _is_plain(x) else x[i]
        values = [map_leaves(row(i), values) for i in range(size)]
    return Axis(labels, list(values), static)


def _stack(name: str, values: Sequence[Any]) -> Any:
    if all(isinstance(x, int | float | np.generic) for x in values):
        return np.asarray(values)

    def stack(*parts: Any) -> Any:
        on_device = any(isinstance(x, jax.Array) for x in parts)
        return (jnp if on_device else np).stack([_as_array(name, x) for x in parts])

    try:
        return jax.tree.map(stack, *values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The values of `{name}` don't stack into arrays. Give them one structure and "
            "shape, or name the axis in `static`."
        ) from error


def _as_array(name: str, x: Any) -> Any:
    if isinstance(x, jax.Array):
        return x
    return np.asarray(check_leaf(name, x) if np.ma.isMaskedArray(x) else x)


def _for_vmap(name: str, x: Any) -> Any:
    if not (isinstance(x, jax.Array) or is_numpy(x)):
        raise TypeError(f"`{name}` holds no numbers or keys, so name the axis in `static`.")
    if isinstance(x, np.ndarray) and x.ndim == 1 and x.dtype == float:
        check_range(name, x, jnp.result_type(float))  # Or a label would be far from true.
    return check_leaf(name, x)


def _is_plain(x: Any) -> bool:
    """Whether `x` is a vector of numbers or of Python objects, and not of keys."""
    return x.ndim == 1 and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _labels(name: str, values: Any, size: int) -> Any:
    if isinstance(values, jax.Array | np.ndarray) and _is_plain(values):
        if is_traced(values):
            return values
        if is_real(values.dtype) or values.dtype == bool:
            values = np.array(values)
            return _distinct(
                name, values if values.dtype.isbuiltin == 1 else values.astype("f")
            )
        values = values.tolist()
    for kinds in (str, int | float | np.integer | np.floating | np.bool_):
        if _is_list(values) and all(isinstance(x, kinds) for x in values):
            return _distinct(name, np.array(values))
    return np.arange(size)


def _distinct(name: str, labels: np.ndarray) -> np.ndarray:
    if len(np.unique(labels)) < len(labels) or np.any(labels != labels):
        raise ValueError(
            f"`{name}` has a NaN or a value twice, so no label could pick it. To repeat a "
            "run, add an axis such as `seed=range(5)`."
        )
    return labels


def listed(labels: Any) -> str:
    """The labels in one short line, whatever NumPy's print options are."""
    texts = [f"{x:g}" if isinstance(x, float) else repr(x) for x in labels[:7].tolist()]
    return f"[{', '.join(texts)}{f', ... of {len(labels)}' * (len(labels) > 7)}]"


def place_of(name: str, labels: Any, value: Any) -> int:
    """Where `value` is. A float may be off by a rounding, as those of `geomspace` are."""
    labels, wanted = np.asarray(labels), np.asarray(value)
    matches = np.zeros(0, bool) if wanted.ndim else labels == wanted
    if (
        matches.size
        and not matches.any()
        and labels.dtype.kind == "f"
        and is_real(wanted.dtype)
    ):
        matches = np.isclose(labels, wanted, rtol=np.finfo(np.float32).eps, atol=0)
    if matches.sum() != 1:
        raise ValueError(
            f"`{name}={value!r}` is not a value of that axis. Pick from {labels.tolist()}."
        )
    return int(matches.argmax())

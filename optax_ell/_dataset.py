"""Results as a labelled data set. `result` is a `Result`, whose module imports this."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._messages import Status
from optax_ell._numerics.checks import import_extra, is_key, is_traced


class Variables:
    """The variables of a data set, under names and dtypes that netCDF and zarr can save."""

    def __init__(self, tree: Any, axes: dict[str, Any]) -> None:
        self._xarray = import_extra("xarray", "xarray")
        if is_traced(tree):
            raise TypeError("`to_xarray` needs numbers. Call it outside `jit` and `vmap`.")
        self._axes = {name: np.asarray(values) for name, values in axes.items()}
        self._lanes, self._found = tuple(axes), dict[str, Any]()

    def add_result(self, result: Any, prefix: str = "") -> None:
        status, shapes = np.asarray(result.status), [x.shape for x in self._axes.values()]
        if shapes != [(n,) for n in status.shape]:
            raise ValueError(
                f"`result` has lanes {status.shape}, and the axes {list(self._axes)} have "
                f"shapes {shapes}. Give the values along every lane axis, in their order, "
                "as in `to_xarray(rate=rates, seed=range(5))`."
            )
        lanes, step, record_step = self._lanes, f"{prefix}step", f"{prefix}record_step"
        # A lane that gave up after a few steps was not quick.
        counted = np.isin(status, [Status.CONVERGED, Status.STOPPED, Status.MAX_STEPS])
        own: dict[str, Any] = {
            "status": (lanes, np.array([x.name for x in Status])[status]),
            "success": (lanes, np.asarray(result.success)),
            "flat": (lanes, np.asarray(result.flat)),
            "num_steps": (lanes, np.where(counted, result.num_steps, np.inf)),
        }
        for name in ("value", "grad_norm"):
            note = {"long_name": "mini-batch estimate"} if result.stochastic else {}
            own[name] = lanes, worst_if_failed(result, getattr(result, name)), note
            if result.trace is not None:
                own["step"], rows = _by_step(result, getattr(result.trace, name), 1)
                own[f"trace_{name}"] = (*lanes, step), rows, note
        self._found |= {prefix + name: x for name, x in own.items()}
        if taken := set(lanes) & {*self._found, record_step}:
            raise ValueError(f"The data set needs the names {taken}. Rename those axes.")
        for path, leaf in jax.tree.leaves_with_path(result.trace and result.trace.records):
            for suffix, x in real_parts(leaf):
                self._found[record_step], rows = _by_step(result, x, result._record_every)
                name = prefix + name_of(path, "record") + suffix
                self.add(name, "record", (*lanes, record_step), rows)

    def to_dataset(self) -> Any:
        return self._xarray.Dataset(self._found, self._axes)

    def add(self, name: str, prefix: str, dims: tuple[str, ...], x: np.ndarray) -> None:
        while name in self._found or name in dims:
            name = f"{prefix}_{name}"
        more = (f"{name}_dim_{i}" for i in range(x.ndim - len(dims)))
        self._found[name] = (*dims, *more), x


def name_of(path: Any, default: str) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator="_")
    name = re.sub(r"[/\\\x00-\x1f]", "_", name).strip()
    return name if re.match(r"[^\W\d]", name) else f"{default}_{name}".rstrip("_")


def real_parts(x: Any) -> list[tuple[str, np.ndarray]]:
    """Real arrays with the suffixes of their names. A key is its data."""
    x = np.asarray(jax.random.key_data(x) if is_key(x) else x)
    parts = [("_real", x.real), ("_imag", x.imag)] if np.iscomplexobj(x) else [("", x)]
    return parts if x.size else []


def worst_if_failed(result: Any, x: Any) -> np.ndarray:
    failed = np.asarray(result.status) == Status.NON_FINITE
    return np.where(failed.T, np.inf, floats(x).T).T


def _by_step(result: Any, rows: Any, every: Any) -> tuple[np.ndarray, np.ndarray]:
    """The steps at which the lanes have rows, and each lane's row there, or NaN."""
    fields = result.trace.first_step, every, result.num_steps, result.status
    first, every, last, status = (x.reshape(-1, 1) for x in np.broadcast_arrays(*fields))
    count, *rest = rows.shape[result.status.ndim :]
    # A lane that had ended before it was resumed adds no steps of its own.
    schedules = np.hstack([first, every])[((last > first) | (first == first.max())).ravel()]
    steps = np.unique([a + b * np.arange(count) for a, b in np.unique(schedules, axis=0)])

    row, between = np.divmod(steps - first, every)
    repeats = (steps >= last) & (last <= first + every * (count - 1))
    repeats &= status != Status.MAX_STEPS
    known = repeats | ((between == 0) & (row >= 0) & (row < count))
    row = np.where(repeats, count - 1, row.clip(0, count - 1))
    table = floats(rows).reshape(-1, count, *rest)[np.arange(len(row))[:, None], row]
    table[~known] = np.nan
    table[(status == Status.NON_FINITE) & ((steps > last) | (steps == steps[-1]))] = np.inf
    return steps, table.reshape(*result.status.shape, *table.shape[1:])


def floats(x: Any) -> np.ndarray:
    """In a type that NumPy knows, and that has a NaN."""
    wide = x.dtype.itemsize > (4 if jnp.issubdtype(x.dtype, jnp.floating) else 2)
    return np.asarray(x).astype(np.float64 if wide else np.float32, copy=False)

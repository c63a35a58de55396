"""pandas objects as arrays, by position. They are known by their methods."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def is_table(leaf: Any) -> bool:
    """Whether `leaf` is a DataFrame or a Series."""
    return hasattr(leaf, "iloc") and hasattr(leaf, "to_numpy")


def array_forms(name: str, tree: Any) -> Iterator[Any]:
    """Yields `tree` with each DataFrame as a matrix, then as a dict of its columns."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, Iterator))
    frames = any(is_table(x) and x.ndim == 2 for x in leaves)
    for form in (_matrix, _columns) if frames else (_matrix,):
        yield jax.tree.unflatten(
            structure, [form(name, x) if is_table(x) else x for x in leaves]
        )


def _matrix(name: str, table: Any) -> np.ndarray:
    columns = _columns(name, table)
    return np.stack(list(columns.values()), axis=1) if table.ndim == 2 else columns


def _columns(name: str, table: Any) -> Any:
    if table.ndim == 2:
        return OrderedDict((label, _columns(name, x)) for label, x in table.items())
    column = table.to_numpy()
    if column.dtype.kind not in "biufc":
        raise TypeError(
            f"`{name}` has a column {table.name!r} of dtype {table.dtype}, which is not "
            "numeric. Drop it, or encode it, as with `pandas.get_dummies`."
        )
    return column

"""The arrays in `data` and `args`: their containers, and what JAX would misread."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, keystr

from optax_ell._numerics.checks import check_unmasked
from optax_ell._numerics.trees import children_of


def map_leaves(function: Callable[[str, Any], Any], tree: Any, name: str = "") -> Any:
    """Maps `function(name, leaf)` in the user's order, where JAX would sort a dict's keys.

    A container in which nothing changes is returned as it is. A sparse matrix is a leaf.
    """
    if isinstance(tree, Iterator) or is_sparse(tree):
        return function(name, tree)
    if type(tree) is dict:  # Its keys need not be sortable.
        children, structure = [((DictKey(k),), x) for k, x in tree.items()], None
    else:
        children, structure = children_of(tree)
        if structure is None:
            return function(name, tree)
    new = [map_leaves(function, x, name + keystr(key)) for key, x in children]
    if all(x is old for x, (_, old) in zip(new, children, strict=True)):
        return tree
    if structure is None:
        return dict(zip(tree, new, strict=True))
    built = structure.unflatten(new)
    if isinstance(built, dict):
        built.update({key: built.pop(key) for key in tree})
    elif isinstance(built, Mapping) and list(built) != list(tree):
        built = type(tree)({key: built[key] for key in tree})
    return built


def named_leaves(tree: Any, name: str = "") -> list[tuple[str, Any]]:
    found: list[tuple[str, Any]] = []
    map_leaves(lambda name, x: found.append((name, x)) or x, tree, name)  # type: ignore[func-returns-value]
    return found


def with_leaves(tree: Any, leaves: Any) -> Any:
    """`tree`, with these in place of its `named_leaves`."""
    rest = iter(leaves)
    return map_leaves(lambda *_: next(rest), tree)


def check_leaf(name: str, x: Any) -> Any:
    """Returns `x`, less any mask that hides nothing."""
    if is_pandas(x) and x.ndim == 2:
        for label, column in x.items():
            check_leaf(f"{name}[{label!r}]", column)
        return x
    x = check_unmasked(name, x)
    if _would_wrap(x):
        raise ValueError(
            f"`{name}` holds integers beyond 32 bits, which JAX would wrap round. For a "
            "quantity, subtract any large offset and use `astype(float)`. For an id, pass "
            "its code, `np.unique(x, return_inverse=True)[1]`, since floats would merge "
            "ids. Or leave it out, or turn on `jax_enable_x64`."
        )
    return x


def _would_wrap(x: Any) -> bool:
    """Whether `x` is on the host, with an integer that JAX's narrower type can't hold."""
    if isinstance(x, jax.Array | type):
        return False
    if getattr(getattr(x, "dtype", None), "kind", None) not in ("i", "u"):
        return False
    x = np.asarray(x.dropna() if is_pandas(x) else x)
    if x.dtype.kind == "O" or (narrow := jax.dtypes.canonicalize_dtype(x.dtype)) == x.dtype:
        return False
    info = np.iinfo(narrow)
    return x.min(initial=0) < info.min or x.max(initial=0) > info.max


def is_numpy(x: Any) -> bool:
    """Whether `x` is a NumPy array that JAX can take."""
    return isinstance(x, np.ndarray) and x.dtype.kind not in "OSUTMm" and not x.dtype.names


def is_pandas(x: Any) -> bool:
    return hasattr(type(x), "iloc")  # An instance may answer to any name.


def is_sparse(x: Any) -> bool:
    return hasattr(type(x), "todense")

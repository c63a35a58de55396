"""Pytrees as real vectors, in float32 or better. Sums are per leaf, so shards stay put."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.norm import norm_dtype, widen


def on_mesh(tree: Any) -> bool:
    """Whether a leaf may be sharded. Under `jit`, an Auto mesh doesn't say which are."""
    return any(not jax.typeof(x).sharding.mesh.empty for x in jax.tree.leaves(tree))


def children_of(tree: Any) -> tuple[list[Any], Any]:
    """One level of a pytree, with keys. The structure of a leaf is None."""
    children, structure = jax.tree.flatten_with_path(tree, lambda x: x is not tree)
    return children, None if children and not children[0][0] else structure


def widen_tree(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: widen(jnp.asarray(x), dtype), tree)


def cast_like(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, y: x.astype(jnp.result_type(y)), tree, like)


def dot(a: Any, b: Any) -> jax.Array:
    """Re⟨a, b⟩."""
    dtype = norm_dtype((a, b))
    one = lambda x, y: jnp.sum(jnp.real(jnp.conj(x) * y))
    products = jax.tree.map(one, widen_tree(a, dtype), widen_tree(b, dtype))
    return sum(jax.tree.leaves(products), jnp.zeros((), dtype))


def combine(*terms: tuple[Any, Any]) -> Any:
    """Σ coefficient·tree over (coefficient, tree) pairs."""
    coefficients, trees = zip(*terms, strict=True)

    def add(*leaves: jax.Array) -> Any:
        parts = [_times(c, x) for c, x in zip(coefficients, leaves, strict=True)]
        if len({jnp.result_type(x) for x in parts}) > 1:
            parts = widen_tree(parts, norm_dtype(parts))
        return sum(parts)

    return jax.tree.map(add, *trees)


def multiply(real: Any, tree: Any) -> Any:
    """The product entry by entry."""
    return jax.tree.map(_times, real, tree)


def _times(factor: Any, x: jax.Array) -> jax.Array:
    """Promotes by hand, which strict dtype promotion asks for."""
    if isinstance(factor, int | float):
        return factor * x
    x = widen(x, norm_dtype((factor, x)))
    return factor.astype(x.dtype) * x


def largest(tree: Any) -> jax.Array:
    """The largest entry of a tree that has no negative one."""
    dtype = norm_dtype(tree)
    tops = (jnp.max(x, initial=0).astype(dtype) for x in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, tops, jnp.zeros((), dtype))


def magnitude(tree: Any) -> jax.Array:
    """The norm of a tree that is scaled to about 1, so that no square overflows."""
    return jnp.sqrt(dot(tree, tree))


def divide(tree: Any, length: jax.Array) -> Any:
    """tree / length, in the precision of `length`; or `tree` if that is 0."""
    # Two factors, because XLA multiplies by the reciprocal, which may underflow.
    factor = 1 / jnp.sqrt(jnp.where(length == 0, 1, length))
    return jax.tree.map(
        lambda x: _times(factor, _times(factor, widen(x, length.dtype))), tree
    )


def all_finite(tree: Any) -> jax.Array:
    return all_true(jax.tree.map(jnp.isfinite, tree))


def compare(new: Any, old: Any) -> tuple[jax.Array, jax.Array]:
    """Whether `new` is finite, and whether it equals `old`, in one pass over them."""
    code = lambda a, b: jnp.where(jnp.isfinite(a), jnp.int8(a != b), 2).max(initial=0)
    codes = jax.tree.leaves(jax.tree.map(code, new, old))
    worst = functools.reduce(jnp.maximum, codes, jnp.zeros((), np.int8))
    return worst < 2, worst == 0


def tree_equal(a: Any, b: Any) -> jax.Array:
    """Whether two trees hold the same entries. NaN counts as equal to NaN."""
    return all_true(jax.tree.map(lambda x, y: (x == y) | ((x != x) & (y != y)), a, b))


def all_true(flags: Any) -> jax.Array:
    each = map(jnp.all, jax.tree.leaves(flags))
    return functools.reduce(jnp.logical_and, each, jnp.ones((), bool))

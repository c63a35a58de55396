"""Pytrees as real vectors, in float32 or better. Sums are per leaf, so shards stay put."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._numerics.norm import norm_dtype, widen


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
    add = lambda *xs: sum(c * x for c, x in zip(coefficients, xs, strict=True))
    return jax.tree.map(add, *trees)


def magnitude(tree: Any) -> jax.Array:
    """The norm of a tree that is scaled to about 1, so that no square overflows."""
    return jnp.sqrt(dot(tree, tree))


def divide(tree: Any, length: jax.Array) -> Any:
    """tree / length, in the precision of `length`; or `tree` if that is 0."""
    # Two factors, because XLA multiplies by the reciprocal, which may underflow.
    factor = 1 / jnp.sqrt(jnp.where(length == 0, 1, length))
    return jax.tree.map(lambda x: widen(x, length.dtype) * factor * factor, tree)


def tree_where(flag: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)

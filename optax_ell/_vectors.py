"""Pytrees as real vectors, in float32 or better. Sums are per leaf, so shards stay put."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._norm import Norm, norm_dtype, tree_norm, widen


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


def divide(tree: Any, norm: Norm) -> Any:
    """tree / norm, or `tree` if the norm is 0."""
    factor, length = 1 / norm.scale, jnp.where(norm.mantissa == 0, 1, norm.mantissa)
    factor = jnp.where(norm.mantissa == 0, 1, factor)
    return jax.tree.map(lambda x: widen(x, length.dtype) * factor / length, tree)


def normalize(tree: Any) -> tuple[Any, jax.Array]:
    """The unit vector along `tree`, or zero, and the length of `tree`."""
    norm = tree_norm(tree)
    return divide(tree, norm), norm.value

"""Computations that automatic differentiation does not enter."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def opaque(compute: Callable[[], T]) -> T:
    """`compute()`, with a derivative of zero.

    After `stop_gradient` JAX would still differentiate `compute`, and `custom_jvp` can't
    close over what is differentiated.
    """
    types = []

    def solve(f: Any, x: jax.Array) -> Any:  # JAX never differentiates a root's solver.
        output = jax.tree.map(jnp.asarray, compute())
        types.append(jax.tree.map(jax.typeof, output))
        return x, jax.tree.map(_encode, output)

    root = lambda x: x
    _, output = jax.lax.custom_root(root, 0.0, solve, lambda g, y: y, has_aux=True)
    return jax.tree.map(_decode, jax.lax.stop_gradient(output), types[0])


def _encode(x: jax.Array) -> jax.Array:
    """Anything as floats, a byte each: `custom_root` can't return other types."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return (x if x.dtype == bool else x[..., None].view(jnp.uint8)).astype(jnp.float32)


def _decode(x: jax.Array, like: Any) -> jax.Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        words = x.astype(jnp.uint8).view(jnp.uint32)[..., 0]
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))
    if jnp.issubdtype(like.dtype, jnp.integer):
        return x.astype(jnp.uint8).view(like.dtype)[..., 0]
    return x.astype(like.dtype)

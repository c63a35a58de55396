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
    decoders = []

    def solve(f: Any, x: jax.Array) -> Any:  # JAX never differentiates a root's solver.
        output = jax.tree.map(jnp.asarray, compute())
        decoders.append(jax.tree.map(_decoder, output))
        return x, jax.tree.map(_encode, output)

    root = lambda x: x
    _, output = jax.lax.custom_root(root, 0.0, solve, lambda g, y: y, has_aux=True)
    output = jax.lax.stop_gradient(output)
    return jax.tree.map(lambda decode, x: decode(x), decoders[0], output)


def _encode(x: jax.Array) -> jax.Array:
    """Anything as floats, a byte each: `custom_root` can't return other types."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return (x if x.dtype == bool else x[..., None].view(jnp.uint8)).astype(jnp.float32)


def _decoder(like: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The inverse of `_encode`. It must not hold on to `like`, which is a tracer."""
    dtype = like.dtype
    join = lambda x, dtype: x.astype(jnp.uint8).view(dtype)[..., 0]
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        impl = jax.random.key_impl(like)
        return lambda x: jax.random.wrap_key_data(join(x, jnp.uint32), impl=impl)
    if jnp.issubdtype(dtype, jnp.integer):
        return lambda x: join(x, dtype)
    return lambda x: x.astype(dtype)

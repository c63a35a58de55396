"""A message of our own for reverse-mode derivatives, which a while loop doesn't have."""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp


def forward_only(tree: Any, message: str) -> Any:
    """`tree`, through which `jax.grad` raises a ValueError with this message."""
    mark = lambda x: _mark(x, message) if jnp.issubdtype(x.dtype, jnp.inexact) else x
    return jax.tree.map(mark, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _mark(x: jax.Array, message: str) -> jax.Array:
    return x


@_mark.defjvp
def _mark_jvp(message: str, primals: Any, tangents: Any) -> Any:
    def refuse(_: Any, cotangent: jax.Array) -> NoReturn:
        raise ValueError(message)

    (x,), (tangent,) = primals, tangents
    zero = jax.custom_derivatives.linear_call(lambda _, z: z, refuse, (), _zero(tangent))
    return _mark(x, message), tangent + zero


@jax.custom_batching.custom_vmap
def _laneless(x: jax.Array) -> jax.Array:
    """A zero that depends on `x` but has no lanes: `linear_call` can't be vmapped."""
    return jnp.zeros((), x.dtype)


_zero = jax.custom_jvp(lambda x: _laneless(x))
_zero.defjvp(lambda primals, tangents: (_zero(*primals), _zero(*tangents)))
_laneless.def_vmap(lambda size, batched, x: (_zero(x), False))

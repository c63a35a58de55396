"""A message of our own for reverse-mode derivatives, which a while loop doesn't have."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp


def forward_only(tree: Any) -> Any:
    """`tree`, through which `jax.grad` raises a ValueError that names the remedies."""
    mark = lambda x: _mark(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x
    return jax.tree.map(mark, tree)


def _refuse(_: Any, cotangent: jax.Array) -> NoReturn:
    raise ValueError(
        "`jax.grad` can't go through a line search. To differentiate the solution, use "
        "`minimize` with its default, `implicit_diff=True`. To differentiate the steps, "
        "use `jax.jacfwd`, or `ell_gd`."
    )


_mark = jax.custom_jvp(lambda x: x)


@_mark.defjvp
def _mark_jvp(primals: Any, tangents: Any) -> Any:
    (x,), (tangent,) = primals, tangents
    zero = jax.custom_derivatives.linear_call(lambda _, z: z, _refuse, (), _zero(tangent))
    return _mark(x), tangent + zero


@jax.custom_batching.custom_vmap
def _laneless(x: jax.Array) -> jax.Array:
    """A zero that depends on `x` but has no lanes: `linear_call` can't be vmapped."""
    return jnp.zeros((), x.dtype)


_zero = jax.custom_jvp(lambda x: _laneless(x))
_zero.defjvp(lambda primals, tangents: (_zero(*primals), _zero(*tangents)))
_laneless.def_vmap(lambda size, batched, x: (_zero(x), False))

"""Branches that stay lazy under `vmap`, where `lax.cond` would run both sides."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def max_of_lanes(x: jax.Array) -> jax.Array:
    """The largest of the counts or flags `x`, across every enclosing `vmap`."""
    return jnp.max(x, initial=x.dtype.type(0)) if x.ndim else x


@max_of_lanes.def_vmap
def _max_of_lanes_vmap(size: int, batched: Any, x: jax.Array) -> tuple[jax.Array, bool]:
    return max_of_lanes(x), False


def any_lane(flag: jax.Array) -> jax.Array:
    """Whether `flag` is set anywhere, across every enclosing `vmap`."""
    return max_of_lanes(jnp.asarray(flag))


def lazy_where(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(flag, compute(), otherwise)` that skips the work if no lane needs it."""
    _, otherwise = share_mesh((flag, otherwise))
    pick = lambda new, old: jnp.where(flag, new, old)
    computed = lambda: jax.tree.map(pick, compute(), otherwise)
    return jax.lax.cond(any_lane(flag), computed, lambda: otherwise)


def lazy_where_on_cpu(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`lazy_where` on a CPU, and a plain `where` elsewhere.

    At a branch a GPU copies the predicate to the host, which has to wait for it. So this
    suits work that costs less than that wait.
    """
    _, otherwise = share_mesh((flag, otherwise))
    pick = lambda new, old: jnp.where(flag, new, old)
    return jax.lax.platform_dependent(
        cpu=lambda: lazy_where(flag, compute, otherwise),
        default=lambda: jax.tree.map(pick, compute(), otherwise),
    )


@jax.custom_batching.custom_vmap
def own_lane(flag: jax.Array) -> jax.Array:
    """`flag`, for code that runs only if `any_lane(flag)`: outside `vmap`, a constant."""
    return jnp.ones_like(flag)


@own_lane.def_vmap
def _own_lane_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, True


def share_mesh(carry: T) -> T:
    """Puts the constants in a loop's carry on the Explicit mesh of the rest, if any.

    JAX gives a scalar constant no mesh, and can then not split its lanes over one.
    """
    mesh_of = lambda x: jax.typeof(x).sharding.mesh
    mesh = next((m for m in map(mesh_of, jax.tree.leaves(carry)) if m.explicit_axes), None)
    if mesh is None:
        return carry
    everywhere = jax.NamedSharding(mesh, jax.P())
    share = lambda x: jax.sharding.reshard(x, everywhere) if mesh_of(x).empty else x
    return jax.tree.map(share, carry)

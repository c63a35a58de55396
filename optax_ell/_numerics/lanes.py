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
    pick = lambda new, old: jnp.where(flag, new, old)
    computed = lambda: jax.tree.map(pick, compute(), otherwise)
    return jax.lax.cond(any_lane(flag), computed, lambda: otherwise)


@jax.custom_batching.custom_vmap
def own_lane(flag: jax.Array) -> jax.Array:
    """`flag`, for code that runs only if `any_lane(flag)`: outside `vmap`, a constant."""
    return jnp.ones((), bool)


@own_lane.def_vmap
def _own_lane_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, True

"""Branches that stay lazy under `vmap`, where `lax.cond` would run both sides."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """Whether `flag` is set anywhere, across every enclosing `vmap`."""
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flag), False


def lazy_where(flag: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(flag, compute(), otherwise)` that skips the work if no lane needs it."""
    pick = lambda new, old: jnp.where(flag, new, old)
    computed = lambda: jax.tree.map(pick, compute(), otherwise)
    return jax.lax.cond(any_lane(flag), computed, lambda: otherwise)

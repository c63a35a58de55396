"""Micro-batches: the mean over a batch, taken a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._numerics.checks import inexact_dtype, is_key, shapes_of
from optax_ell._numerics.norm import norm_dtype, widen


def mean_of_chunks(chunk: Callable[[Any, int], Any], total: int, size: int) -> Any:
    """Averages `chunk(first, size)` over `total` rows, taking `size` at a time.

    `optax.microbatch` would need the whole batch in memory, and a size that divides it.
    """
    if total <= size:
        return chunk(0, total)
    like = shapes_of(lambda: chunk(0, size))

    def add(mean: Any, first: Any, size: int) -> Any:
        weigh = lambda m, x: m + widen(jnp.asarray(x), norm_dtype(m)) * (size / total)
        return jax.tree.map(weigh, mean, chunk(first, size))

    zeros = jax.tree.map(lambda x: widen(jnp.zeros_like(x), norm_dtype(x)), like)
    whole, rest = divmod(total, size)
    mean = jax.lax.fori_loop(0, whole, lambda i, mean: add(mean, i * size, size), zeros)
    if rest:
        mean = add(mean, whole * size, rest)
    return jax.tree.map(lambda m, x: m.astype(inexact_dtype(x)), mean, like)


def check_averageable(aux: Callable[[int], Any], size: int) -> None:
    """Refuses an `aux(num_rows)` whose mean over chunks would mean nothing."""
    leaves = lambda n: jax.tree.leaves(shapes_of(lambda: jax.tree.map(jnp.asarray, aux(n))))
    usual = leaves(size)
    try:
        per_row = [x.shape for x in usual] != [x.shape for x in leaves(size + 1)]
    except (TypeError, ValueError):  # Only one size can be drawn or evaluated.
        per_row = any(size in x.shape for x in usual)
    if per_row or any(map(is_key, usual)):
        raise ValueError(
            "`microbatch_size` averages `aux` over micro-batches, so `aux` can hold "
            "neither per-example values nor keys. Return means over the rows, compute "
            "the rest in `record`, or drop `microbatch_size`."
        )

"""Entries that touch a bound without pressing on it, and so can move one way only.

Two of them may have a mixed derivative that makes the Hessian indefinite, though the
loss falls only where one leaves the box. Inside, such a term only adds. So a point that
is a minimum without those terms is one with them, and the check leaves them out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.lanes import lazy_where

# Each such entry costs a product with the Hessian, so only this many are considered. A
# saddle among further ones is taken as real.
_MAX_ENTRIES = 64
# The diagonal is raised by this many roundings for each entry, so that a block that is only
# semidefinite still has a Cholesky factor.
_ROUNDINGS = 8


class Corner(NamedTuple):
    entries: jax.Array
    terms: jax.Array  # The part of the Hessian between them that is left out.

    @classmethod
    def of(cls, inward: jax.Array, product: Callable[[jax.Array], jax.Array]) -> "Corner":
        """`inward` is ±1 for an entry that touches a bound, and 0 for the others."""
        size = min(inward.size, _MAX_ENTRIES)
        entries = jnp.argsort(inward == 0, stable=True)[:size]
        signs = inward[entries]

        def measure() -> jax.Array:
            row = lambda i: product(jnp.zeros_like(inward).at[i].set(1))[entries]
            pairs = signs[:, None] * signs[None]
            block = jnp.where(pairs == 0, 0, jax.lax.map(row, entries))
            own = abs(jnp.diagonal(block)) * (
                1 + _ROUNDINGS * size * np.finfo(block.dtype).eps
            )
            adds = (pairs * block > 0) & ~jnp.eye(size, dtype=bool)
            # A block that is convex already may need its terms, beside the free entries.
            floor = jnp.where(block.any(axis=1), own, 1)
            root = jnp.linalg.cholesky(jnp.fill_diagonal(block, floor, inplace=False))
            return jnp.where(adds & jnp.isnan(root).any(), block, 0)

        none = jnp.zeros((size, size), inward.dtype)
        return cls(entries, lazy_where(jnp.count_nonzero(signs) > 1, measure, none))

    def omit(self, image: jax.Array, vector: jax.Array) -> jax.Array:
        """`image`, the Hessian's product with `vector`, less those terms."""
        part = jnp.matmul(self.terms, vector[self.entries], precision="highest")
        return image.at[self.entries].add(-part)

"""Decoupled weight decay, and the entries that it applies to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


class Decay(NamedTuple):
    """The `weight_decay` and `mask` of `ell_adam`."""

    strength: jax.Array
    flags: Any  # A bool for each leaf of the parameters.

    @classmethod
    def of(cls, strength: jax.Array, mask: Any, params: optax.Params) -> "Decay":
        # A tree of flags is callable too if the parameters are, as an Equinox module is.
        if callable(mask) and type(mask) is not type(params):
            mask = mask(params)
        try:
            return cls(strength, jax.tree.broadcast(True if mask is None else mask, params))
        except ValueError as error:
            raise ValueError(
                "`mask` must be a tree of bools with the structure of `params`, or a "
                "prefix of one. Build it with `jax.tree.map` over `params`."
            ) from error

    def select(self, params: optax.Params, second_moment: optax.Updates) -> optax.Params:
        """`params`, but zero in masked leaves and in entries that never had a gradient."""
        pick = lambda flag, x, v: jnp.where(jnp.logical_and(flag, v > 0), x, 0)
        return jax.tree.map(pick, self.flags, params, second_moment)

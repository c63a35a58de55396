"""Adam's two moments, with Nesterov's momentum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.trees import combine, multiply

# The gradients are normalised to a norm near 1, so epsilon is relative to their size.
_B1, _B2, _EPSILON = 0.9, 0.99, 1e-8


class Moments(NamedTuple):
    """The moments m and v of the normalised gradients, with their bias corrections."""

    grad: optax.Updates  # The latest of those gradients, g.
    first: optax.Updates
    second: optax.Updates
    first_correction: jax.Array  # m times this is unbiased.
    second_correction: jax.Array  # So is v times this.
    nesterov_weight: jax.Array  # The weight of m in Nesterov's step.

    @classmethod
    def after(
        cls,
        first: optax.Updates,
        second: optax.Updates,
        grad: optax.Updates,
        count: jax.Array,
        *,
        usable: jax.Array,
        restart: jax.Array,
    ) -> "Moments":
        """Adds the `count`th gradient, which is zero and changes nothing unless `usable`.

        With `restart`, the earlier momentum is dropped.
        """
        decay = lambda beta: jnp.where(usable, beta, 1).astype(count.dtype)
        squares = jax.tree.map(lambda g: jnp.real(g * jnp.conj(g)), grad)
        return cls(
            grad=grad,
            first=combine((decay(jnp.where(restart, 0, _B1)), first), (1 - _B1, grad)),
            second=combine((decay(_B2), second), (1 - _B2, squares)),
            first_correction=1 / (1 - _B1**count),
            second_correction=1 / (1 - _B2**count),
            nesterov_weight=_B1 / (1 - _B1 ** (count + 1)),
        )

    def rms(self) -> optax.Updates:
        """√v: the root mean square of each entry of the gradients."""
        return self._map_second(jnp.sqrt)

    def rms_norm(self) -> jax.Array:
        """The root mean square of the gradients' norms."""
        return jnp.sqrt(optax.tree.sum(self.second) * self.second_correction)

    def precondition(self, tree: optax.Updates) -> optax.Updates:
        """tree/√v."""
        return multiply(self._map_second(jax.lax.rsqrt), tree)

    def step(self, rate: jax.Array, weight: jax.Array) -> optax.Updates:
        """Nesterov's step if `weight`, that of m, is minus `nesterov_weight`."""
        along_grad = -rate * (1 - _B1) * self.first_correction
        direction = combine((rate * weight, self.first), (along_grad, self.grad))
        return self.precondition(direction)

    def _map_second(self, f: Callable[[jax.Array], jax.Array]) -> optax.Updates:
        corrected = lambda v: f(v * self.second_correction + _EPSILON**2)
        return jax.tree.map(corrected, self.second)

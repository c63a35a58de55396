"""The gradient of the current mini-batch, and whether a step can use it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._numerics.norm import Norm, tree_norm
from optax_ell._numerics.trees import combine


def rescale(tree: optax.Updates, norm: Norm, size: jax.Array | float) -> optax.Updates:
    """tree·size/norm, in two products so that neither overflows or underflows."""
    return combine((size / norm.mantissa, combine((1 / norm.scale, tree))))


class Batch(NamedTuple):
    """What `update` is told about a batch. Only a usable one enters any average."""

    grad: optax.Updates
    norm: Norm  # ‖grad‖, or 1 if the batch is not usable.
    non_finite: jax.Array  # The gradient or the loss is infinite or NaN.
    usable: jax.Array  # Both are finite, and the gradient is not zero.

    @classmethod
    def of(
        cls,
        grad: optax.Updates,
        value: ArrayLike | None,
        dtype: np.dtype,
        axis_name: Hashable | None,
    ) -> "Batch":
        norm = Norm(*(x.astype(dtype) for x in tree_norm(grad)))
        non_finite = ~jnp.isfinite(norm.mantissa)
        if value is not None:
            non_finite |= ~jnp.isfinite(value)
        if axis_name is not None:  # Every device must take the same branch.
            non_finite = jax.lax.psum(non_finite.astype(jnp.int32), axis_name) > 0
        usable = ~non_finite & (norm.mantissa > 0)
        return cls(grad, Norm(*(jnp.where(usable, x, 1) for x in norm)), non_finite, usable)

    def grad_with_norm(self, size: jax.Array | float) -> optax.Updates:
        """The gradient rescaled to the norm `size`, or zeros if it is not usable."""
        grad = jax.tree.map(lambda g: jnp.where(self.usable, g, 0), self.grad)
        return rescale(grad, self.norm, size)

"""The typical norm of a mini-batch gradient, and how much an untypical one counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import Norm

_MEAN_WEIGHT = 0.1
# The mean ignores a log-norm this far below it, so that steps shrink with the gradients.
_BAND = 2.0
# A log-norm further than this from the band is an outlier, and counts as this far.
_OUTLIER = 3.0
_LEAST_CAP, _MOST_CAP, _CAP_RISE, _CAP_DECAY = 3.0, 1e4, 10.0, 0.999
_FAINT, _STEEP = 0.02, 10.0


def is_untypical(size: jax.Array) -> jax.Array:
    """Whether a gradient of this many typical ones suggests another part of the loss."""
    return (size < _FAINT) | (size > _STEEP)


class Typical(NamedTuple):
    """A running mean of log ‖g‖, which soon forgets a gradient of any size."""

    log_norm_mean: jax.Array
    log_norm_variance: jax.Array  # Unused. Checkpoints hold it.
    norm_cap: jax.Array  # No gradient counts for more than this many typical ones.

    @classmethod
    def initial(cls, dtype: Any) -> "Typical":
        return cls(*(jnp.full((), x, dtype) for x in (0, 1, _LEAST_CAP)))

    def observe(
        self, norm: Norm, count: jax.Array, pushes_back: Callable[[], jax.Array]
    ) -> tuple[jax.Array, "Typical"]:
        """The `count`th norm in typical ones, capped, and the new statistics.

        Capping a gradient that agrees with the motion only slows the run. Capping those
        that push back, as the rare class of a classifier does, would move the minimum,
        so they raise the cap.
        """
        log_norm = jnp.log(norm.mantissa) + jnp.log(norm.scale)
        mean = jnp.where(count == 1, log_norm, self.log_norm_mean)
        excess = log_norm - mean
        size = jnp.exp(jnp.minimum(excess, jnp.log(_MOST_CAP).astype(excess.dtype)))

        raised = lazy_where(size > self.norm_cap, pushes_back, jnp.array(False))
        lowered = jnp.maximum(_CAP_DECAY * self.norm_cap, _LEAST_CAP)
        cap = jnp.where(raised, jnp.minimum(size, _CAP_RISE * self.norm_cap), lowered)

        # The first batches are averaged evenly, since any of them may be the outlier.
        tame = jnp.clip(excess - jnp.clip(excess, -_BAND, 0), -_OUTLIER, _OUTLIER)
        mean += jnp.where(count * _MEAN_WEIGHT < 1, excess / count, _MEAN_WEIGHT * tame)
        return jnp.minimum(size, cap), self._replace(log_norm_mean=mean, norm_cap=cap)

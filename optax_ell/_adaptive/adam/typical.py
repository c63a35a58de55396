"""The typical norm of a mini-batch gradient, by which each gradient is normalised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import Norm

# The weight of each new log-norm in the running mean.
_MEAN_WEIGHT = 0.1
# A log-norm up to this far below the mean leaves the mean unchanged. So steps shrink when
# gradients do, as Adam's would.
_DEAD_ZONE = 2.0
# A log-norm's distance from that zone is clipped to this, so that an outlier counts little.
_MAX_DEVIATION = 3.0
# The range of the cap on a normalised gradient's norm.
_MIN_CAP, _MAX_CAP = 3.0, 1e4
# In one step the cap rises by at most the first factor, or else falls by the second.
_CAP_RISE, _CAP_DECAY = 10.0, 0.999
# A normalised gradient whose norm is outside this range is untypical.
_MIN_TYPICAL, _MAX_TYPICAL = 0.02, 10.0


def is_untypical(size: jax.Array) -> jax.Array:
    """Whether a normalised gradient of this norm suggests a new region of the loss."""
    return (size < _MIN_TYPICAL) | (size > _MAX_TYPICAL)


class Typical(NamedTuple):
    """A running mean of log ‖g‖. In logarithms, even a huge gradient is soon forgotten."""

    log_norm_mean: jax.Array
    log_norm_variance: jax.Array  # Unused; see `_saved`.
    norm_cap: jax.Array  # The largest norm that a normalised gradient may have.

    @classmethod
    def initial(cls, dtype: Any) -> "Typical":
        return cls(*(jnp.full((), x, dtype) for x in (0, 1, _MIN_CAP)))

    def observe(
        self, norm: Norm, count: jax.Array, opposes_momentum: Callable[[], jax.Array]
    ) -> tuple[jax.Array, "Typical"]:
        """The `count`th norm over the typical norm, capped, and the new statistics.

        Capping a gradient that agrees with the momentum only slows the run. Capping those
        that oppose it, as the rare class of a classifier does, would move the minimum. So
        such a gradient raises the cap.
        """
        log_norm = jnp.log(norm.mantissa) + jnp.log(norm.scale)
        mean = jnp.where(count == 1, log_norm, self.log_norm_mean)
        excess = log_norm - mean
        size = jnp.exp(jnp.minimum(excess, jnp.log(_MAX_CAP).astype(excess.dtype)))

        raises = lazy_where(size > self.norm_cap, opposes_momentum, jnp.array(False))
        lowered = jnp.maximum(_CAP_DECAY * self.norm_cap, _MIN_CAP)
        cap = jnp.where(raises, jnp.minimum(size, _CAP_RISE * self.norm_cap), lowered)

        deviation = excess - jnp.clip(excess, -_DEAD_ZONE, 0)
        clipped = jnp.clip(deviation, -_MAX_DEVIATION, _MAX_DEVIATION)
        # The first batches get equal weights, since any of them may be the outlier.
        mean += jnp.where(count * _MEAN_WEIGHT < 1, excess / count, _MEAN_WEIGHT * clipped)
        return jnp.minimum(size, cap), self._replace(log_norm_mean=mean, norm_cap=cap)

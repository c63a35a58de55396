"""The reach: the learning rate at which a step changes the slope of the loss by half.

A probe measures it on one batch, from the directional derivative at three points.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._adaptive.adam.batch import rescale
from optax_ell._numerics.norm import Norm
from optax_ell._numerics.trees import combine, dot

_TARGET_CHANGE = 0.5  # The relative change of slope that defines the reach.
_INITIAL_REACH, _MIN_REACH, _MAX_REACH = 1e-4, 1e-30, 1e12
# The warm-up's fast growth stops here, since a nearly linear loss may soon turn steep.
_MAX_WARM_UP_REACH = 0.1
# A probe corrects this share of the error in log(reach), during the warm-up and after it.
_WARM_UP_GAIN, _GAIN = 0.75, 0.3
# That error is first clipped to this range, so that one unusual batch counts little.
_MIN_LOG_ERROR, _MAX_LOG_ERROR = -1.5, 3.0


class Reach(NamedTuple):
    """A running estimate of the reach."""

    length: jax.Array
    scatter: jax.Array  # Unused; see `_saved`.

    @classmethod
    def initial(cls, dtype: Any) -> "Reach":
        return cls(jnp.full((), _INITIAL_REACH, dtype), jnp.full((), 0.5, dtype))

    def observe(self, change: jax.Array, warm_up: jax.Array) -> "Reach":
        """Corrects the estimate, given that a step of its length made this `change`."""
        bounds = math.exp(_MIN_LOG_ERROR), math.exp(_MAX_LOG_ERROR)
        error = jnp.log(jnp.clip(change / _TARGET_CHANGE, *bounds))
        length = self.length * jnp.exp(-error * jnp.where(warm_up, _WARM_UP_GAIN, _GAIN))
        longest = jnp.where(warm_up, _MAX_WARM_UP_REACH, _MAX_REACH)
        return self._replace(length=jnp.clip(length, _MIN_REACH, longest))

    def halved(self) -> "Reach":
        return self._replace(length=jnp.maximum(self.length / 2, _MIN_REACH))


class Slopes(NamedTuple):
    """The slope at the three points of a `probe`. It is not finite if the loss is not."""

    other: jax.Array
    here: jax.Array
    uphill: jax.Array

    @property
    def informative(self) -> jax.Array:
        """Whether a change relative to the slope here is defined."""
        return jnp.isfinite(self.here) & (self.here != 0)

    @property
    def change(self) -> jax.Array:
        """The larger change of slope, relative to the slope here.

        Both sides are needed. The slope changes by a bounded amount down an exponential
        and up a logistic loss, so either side alone could allow a step of any length.
        """
        sides = jnp.stack([self.other, self.uphill])
        gaps = jnp.where(jnp.isfinite(sides), sides - self.here, jnp.finfo(sides.dtype).max)
        return jnp.max(jnp.abs(gaps)) / jnp.where(self.informative, jnp.abs(self.here), 1)


def probe(
    fun: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    uphill: optax.Updates,
    other: jax.Array,
    unit: Norm,
    axis_name: Hashable | None,
) -> Slopes:
    """The slopes at `params + t·uphill` for t = `other`, 0 and 1, in multiples of `unit`.

    The slope at `params` is computed again from `fun`. The caller's gradient may have been
    clipped or have had another dropout mask, and the difference would look like curvature.
    """
    # Integer leaves reach `fun` as they are. The floats in their place get zero gradients.
    is_float = lambda x: jnp.issubdtype(x.dtype, jnp.inexact)
    cast = lambda old, new: new.astype(old.dtype) if is_float(old) else new
    merge = lambda old, new: new if is_float(old) else old
    loss = lambda point: fun(jax.tree.map(merge, params, point))

    def slope(side: jax.Array) -> jax.Array:
        point = combine((side, uphill), (jnp.ones_like(side), params))
        value, grad = jax.value_and_grad(loss)(jax.tree.map(cast, params, point))
        # A frozen entry may have any gradient, even NaN.
        grad = jax.tree.map(lambda g, d: jnp.where(d == 0, 0, g), grad, uphill)
        slope = dot(rescale(optax.tree.conj(grad), unit, 1.0), uphill)
        slope = jnp.where(jnp.isfinite(value), slope, jnp.inf)
        return slope if axis_name is None else jax.lax.psum(slope, axis_name)

    sides = jnp.stack([other, jnp.zeros_like(other), jnp.ones_like(other)])
    return Slopes(*jax.lax.map(slope, sides))

"""Measures on one batch how far the slope of the loss can be trusted."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.norm import Norm
from optax_ell._numerics.trees import cast_like, combine, dot

_CHANGE = 0.5
_FIRST, _SHORTEST, _LONGEST = 1e-4, 1e-30, 1e12
# Beyond this the reach grows slowly, lest a straight stretch end in a wall.
_LONGEST_WARM = 0.1
# The share of its error that a probe takes off log(reach), and the errors it believes.
_WARM_GAIN, _GAIN, _TOO_SHORT, _TOO_LONG = 0.75, 0.3, -1.5, 3.0


class Reach(NamedTuple):
    """The rate at which a batch typically changes its own slope by half."""

    length: jax.Array
    scatter: jax.Array  # Unused. Checkpoints hold it.

    @classmethod
    def initial(cls, dtype: Any) -> "Reach":
        return cls(jnp.full((), _FIRST, dtype), jnp.full((), 0.5, dtype))

    def observe(self, change: jax.Array, warming: jax.Array) -> "Reach":
        """Moves towards the length that a probe at this one asks for."""
        bounds = math.exp(_TOO_SHORT), math.exp(_TOO_LONG)
        error = jnp.log(jnp.clip(change / _CHANGE, *bounds))
        length = self.length * jnp.exp(-error * jnp.where(warming, _WARM_GAIN, _GAIN))
        length = jnp.clip(length, _SHORTEST, jnp.where(warming, _LONGEST_WARM, _LONGEST))
        return self._replace(length=length)

    def halved(self) -> "Reach":
        return self._replace(length=jnp.maximum(self.length / 2, _SHORTEST))


class Slopes(NamedTuple):
    """The slope along a line at three points. Not finite where the loss is not."""

    other: jax.Array
    here: jax.Array
    uphill: jax.Array

    @property
    def informative(self) -> jax.Array:
        return jnp.isfinite(self.here) & (self.here != 0)

    @property
    def change(self) -> jax.Array:
        """The larger change of slope, relative to the slope here.

        Both sides count. Down an exponential the slope only fades, and up a logistic
        loss it only levels off, so either side alone would allow any distance.
        """
        sides = jnp.stack([self.other, self.uphill])
        gaps = jnp.where(jnp.isfinite(sides), sides - self.here, jnp.finfo(sides.dtype).max)
        return jnp.max(jnp.abs(gaps)) / jnp.where(self.informative, jnp.abs(self.here), 1)


def rescale(tree: optax.Updates, norm: Norm, size: jax.Array | float) -> optax.Updates:
    """tree·size/norm, in two products so that neither leaves the range."""
    return combine((size / norm.mantissa, combine((1 / norm.scale, tree))))


def probe(
    fun: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    uphill: optax.Updates,
    other: jax.Array,
    unit: Norm,
    axis_name: Hashable | None,
) -> Slopes:
    """The slopes at `params + t·uphill` for t = `other`, 0 and 1, in multiples of `unit`.

    All three come from `fun`, so nothing that was done to the caller's gradient, from
    clipping to another dropout mask, can pass for curvature.
    """

    def slope(side: jax.Array) -> jax.Array:
        point = cast_like(combine((side, uphill), (jnp.ones_like(side), params)), params)
        value, grad = jax.value_and_grad(fun)(point)
        # A frozen entry may have any gradient, even NaN.
        grad = jax.tree.map(lambda g, d: jnp.where(d == 0, 0, g), grad, uphill)
        slope = dot(rescale(optax.tree.conj(grad), unit, 1.0), uphill)
        slope = jnp.where(jnp.isfinite(value), slope, jnp.inf)
        return slope if axis_name is None else jax.lax.psum(slope, axis_name)

    sides = jnp.stack([other, jnp.zeros_like(other), jnp.ones_like(other)])
    return Slopes(*jax.lax.map(slope, sides))

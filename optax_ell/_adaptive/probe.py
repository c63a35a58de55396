"""Measures on one batch how far the slope of the loss can be trusted."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.norm import Norm
from optax_ell._numerics.trees import cast_like, combine, dot


class Slopes(NamedTuple):
    """The slope along a line at three points. Not finite where the loss is not."""

    downhill: jax.Array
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
        sides = jnp.stack([self.downhill, self.uphill])
        gaps = jnp.where(jnp.isfinite(sides), sides - self.here, jnp.finfo(sides.dtype).max)
        return jnp.max(jnp.abs(gaps)) / jnp.where(self.informative, jnp.abs(self.here), 1)


def rescale(tree: optax.Updates, norm: Norm, size: jax.Array | float) -> optax.Updates:
    """tree·size/norm, in two products so that neither leaves the range."""
    return combine((size / norm.mantissa, combine((1 / norm.scale, tree))))


def probe(
    fun: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    uphill: optax.Updates,
    unit: Norm,
    axis_name: Hashable | None,
) -> Slopes:
    """The slopes at `params` and `params ± uphill`, in multiples of `unit`.

    All three come from `fun`, so nothing that was done to the caller's gradient, from
    clipping to another dropout mask, can pass for curvature.
    """

    def slope(side: jax.Array) -> jax.Array:
        point = cast_like(combine((side, uphill), (jnp.ones_like(side), params)), params)
        value, grad = jax.value_and_grad(fun)(point)
        slope = dot(rescale(optax.tree.conj(grad), unit, 1.0), uphill)
        slope = jnp.where(jnp.isfinite(value), slope, jnp.inf)
        return slope if axis_name is None else jax.lax.psum(slope, axis_name)

    return Slopes(*jax.lax.map(slope, jnp.array([-1, 0, 1], unit.mantissa.dtype)))

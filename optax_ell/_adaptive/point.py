"""Where an update starts. Gradients are divided by their norm, to stay in range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._interface import NewtonStep
from optax_ell._numerics.box import Box
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import divide, widen_tree


class Point(NamedTuple):
    """What a search and an optimizer need to know about the current parameters."""

    fun: Callable[[optax.Params], jax.Array]
    params: optax.Params
    value: jax.Array
    grad: optax.Updates  # Conjugated.
    updates: optax.Updates  # What earlier links made of `grad`, less the fixed entries.
    box: Box | None
    fixed: Any  # The entries whose bound is active, or that an earlier link has zeroed.
    norm: jax.Array  # s, the norm of the gradient's free entries.
    unit: optax.Updates  # Those entries, over s.
    eps: float
    continued: jax.Array  # Whether f and the point are as the last update left them.
    lowest: jax.Array  # The lowest value since `continued` was last False.
    newton: NewtonStep | None = None

    @classmethod
    def of(
        cls,
        fun: Callable[[optax.Params], jax.Array],
        state: Any,
        updates: optax.Updates,
        params: optax.Params,
        value: Any,
        grad: optax.Updates,
        box: Box | None,
    ) -> "Point":
        """Takes `update`'s arguments, and a state with `value` and `lowest_value`."""
        updates, params, value, grad = jax.tree.map(
            jnp.asarray, (updates, params, value, grad)
        )
        dtype = state.value.dtype
        eps = max(float(jnp.finfo(x).eps) for x in (value.dtype, dtype))
        value = value.astype(dtype)
        grad = jax.tree.map(_conjugated, grad, updates)
        fixed = jax.tree.map(lambda u, g: (u == 0) & (g != 0), updates, grad)
        if box is not None:
            fixed = jax.tree.map(jnp.logical_or, fixed, box.active(params, grad))
            updates = _without(fixed, updates)
        free = widen_tree(_without(fixed, grad), dtype)
        norm = tree_norm(free).value
        continued = jnp.abs(value - state.value) <= _noise(value, eps)
        lowest = jnp.where(continued, jnp.minimum(state.lowest_value, value), value)
        unit = divide(free, norm)
        return cls(
            fun,
            params,
            value,
            grad,
            updates,
            box,
            fixed,
            norm,
            unit,
            eps,
            continued,
            lowest,
        )

    @property
    def usable(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.norm) & (self.norm > 0)

    @property
    def noise(self) -> jax.Array:
        """Changes in f below this may be rounding."""
        return _noise(self.value, self.eps)

    @property
    def ceiling(self) -> jax.Array:
        """The highest value that a step may reach, so that rounding never adds up."""
        return jnp.maximum(self.lowest + _noise(self.lowest, self.eps), self.value)

    def free(self, tree: Any) -> Any:
        """Drops the entries that are fixed."""
        return widen_tree(_without(self.fixed, tree), self.value.dtype)

    def unchanged_since(self, norm: jax.Array) -> jax.Array:
        """Whether the loss and the point are those of the update that saw `norm`."""
        same = self.continued & (jnp.abs(self.norm / norm - 1) < self.eps**0.5)
        return same & ~self.has_newton_step

    @property
    def has_newton_step(self) -> jax.Array:
        """Whether an optimality check has just proposed this update's step."""
        return jnp.zeros((), bool) if self.newton is None else self.newton.fresh


def _noise(value: jax.Array, eps: float) -> jax.Array:
    return eps ** (7 / 8) * jnp.abs(value)  # The last eighth of the digits.


def _conjugated(grad: jax.Array, update: jax.Array) -> jax.Array:
    """Callers differ on whether they conjugate `grad` as they do `updates`."""
    if not jnp.iscomplexobj(grad):
        return grad
    return jnp.where(grad == jnp.conj(update), update, grad)


def _without(fixed: Any, tree: Any) -> Any:
    return jax.tree.map(lambda h, x: jnp.where(h, 0, x), fixed, tree)

"""Whether a point is a minimum, which a small gradient alone can't tell.

Newton's step estimates the distance to the minimum, and no scaling or shift of the
loss changes it. docs/runs.md states the test.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.problem import first_accepted, shapes_of
from optax_ell._numerics import hessian
from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import (
    all_finite,
    cast_like,
    combine,
    divide,
    dot,
    largest,
    multiply,
    widen_tree,
)

Gradient = Callable[[optax.Params], optax.Updates]

_GAIN_LEFT = 1e-7  # The share of the loss's size that Newton's step may still promise.
_CONCAVE = -1e-3  # Curvature below this, in a Hessian with unit rows, is no rounding.
_MAX_PRODUCTS = 300


def precision(params: optax.Params, value: jax.Array) -> float:
    """The machine epsilon of the coarsest type in the problem."""
    return max(float(jnp.finfo(x.dtype).eps) for x in (value, *jax.tree.leaves(params)))


def is_minimum(
    gradient: Gradient,
    params: optax.Params,
    value: jax.Array,
    start: tuple[jax.Array, jax.Array],
    reach: jax.Array,
) -> jax.Array:
    """Whether a local minimum lies within about `reach` of every parameter.

    Args:
        gradient: The conjugated gradient, as a function.
        params: The point.
        value: The loss there.
        start: The loss and its gradient's norm where the run began.
        reach: The error allowed in a parameter of order 1.
    """
    eps, dtype = precision(params, value), norm_dtype(params)
    grad, product = first_accepted(
        [lambda: _exact(gradient, params), lambda: _by_differences(gradient, params, eps)]
    )
    x, grad = widen_tree((params, grad), dtype)
    value, first_value, first_norm = (v.astype(dtype) for v in (value, *start))
    allow = lambda x: reach * jnp.sqrt(jnp.maximum(abs(x), 1)) + eps**0.75 * abs(x)
    allowed = jax.tree.map(allow, x)

    # Damping keeps rounding noise from looking like a long step where H is singular.
    damping = eps**0.6
    scale, flat = hessian.equilibrate(product, params)
    unscale = lambda tree: multiply(jax.tree.map(jnp.reciprocal, scale), tree)
    scaled = hessian.rescaled(product, scale, params)
    noise = hessian.probe(params, _MAX_PRODUCTS)
    solution = hessian.conjugate_gradients(
        lambda v: combine((1, scaled(v)), (damping, v)),
        multiply(scale, grad),
        divide(noise, 100 * tree_norm(noise).value),  # So that a saddle shows.
        tol=damping,
        max_steps=_MAX_PRODUCTS,
        radius=tree_norm(unscale(allowed)).value,
    )
    newton = multiply(scale, solution.x)
    near = largest(jax.tree.map(lambda d, a: abs(d) / a, newton, allowed)) <= 1
    size = abs(value) + jnp.minimum(abs(first_value), 1) + dot(unscale(x), unscale(x))
    spent = dot(grad, newton) <= max(_GAIN_LEFT, 16 * eps**2) * size

    # The step is short at an inflection or beside a wall too, but the slope never turns.
    ulps = multiply(jax.tree.map(abs, x), jax.tree.map(jnp.sign, newton))
    beyond = combine((8, newton), (4 * eps, ulps))
    around = multiply(jax.tree.map(lambda x: jnp.maximum(abs(x), 1) / 100, x), noise)
    offset = jax.tree.map(lambda a, b: jnp.where(flat, a, b), around, beyond)
    offset = jax.tree.map(lambda v: jnp.where(near, v, 0), offset)
    rise = _least_rise(gradient, params, offset)
    bent = damping * tree_norm(unscale(offset)).value ** 2
    turns = ~(rise * tree_norm(offset).value + bent < 0)

    norm = tree_norm(grad).value
    curved = near & spent & turns & (solution.curvature > _CONCAVE)
    level = (norm == 0) & ((rise > 0) | ((value == 0) & (first_value > 0)))
    blind = norm <= 1e-5 * jnp.minimum(first_norm, 1)  # Second derivatives are NaN.
    return jnp.where(all_finite(scale), jnp.where(flat, level, curved), blind)


def _exact(gradient: Gradient, params: optax.Params) -> tuple[Any, hessian.Product]:
    """Reverse mode twice, which unlike forward mode goes through `custom_vjp`."""
    grad, pull = jax.vjp(gradient, params)
    product = lambda v: optax.tree.conj(pull(optax.tree.conj(v))[0])
    shapes_of(lambda: product(params))  # Some losses fail only here.
    return grad, product


def _by_differences(
    gradient: Gradient, params: optax.Params, eps: float
) -> tuple[Any, hessian.Product]:
    """For a gradient that has no derivative in JAX, such as a callback's."""
    grad = gradient(params)

    def product(v: Any) -> Any:
        relative = jax.tree.map(lambda v, x: abs(v) / jnp.maximum(abs(x), 0.01), v, params)
        h = eps**0.4 / jnp.maximum(largest(relative), 1e-30)
        moved = gradient(cast_like(combine((1, params), (h, v)), params))
        return combine((1 / h, combine((1, moved), (-1, grad))))

    return grad, product


def _least_rise(gradient: Gradient, params: optax.Params, offset: Any) -> jax.Array:
    """The smaller of the outward slopes at `params` ± `offset`."""
    unit = divide(offset, tree_norm(offset).value)

    def slope(sign: jax.Array) -> jax.Array:
        there = cast_like(combine((1, params), (sign, offset)), params)
        return sign * dot(gradient(there), unit)

    return jnp.min(jax.lax.map(slope, jnp.array([-1, 1], norm_dtype(params))))

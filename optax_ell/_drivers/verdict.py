"""Whether a point is a minimum, which a small gradient alone can't tell.

Newton's step estimates the distance to the minimum, and no scaling or shift of the
loss changes it. docs/runs.md states the test.
"""

import operator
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
    all_true,
    cast_like,
    combine,
    divide,
    dot,
    largest,
    magnitude,
    multiply,
    tree_where,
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
    scale, flat = hessian.equilibrate(product, params)
    allow = lambda x: reach * jnp.sqrt(jnp.maximum(abs(x), 1)) + eps**0.75 * abs(x)
    allowed = jax.tree.map(allow, x)
    # Damping keeps rounding noise from looking like a long step where H is singular.
    damping = eps**0.6
    length = lambda v: tree_norm(multiply(jax.tree.map(jnp.reciprocal, scale), v)).value
    newton, convex = _newton(product, scale, params, grad, damping, length(allowed))

    distance = largest(jax.tree.map(lambda d, a: abs(d) / a, newton, allowed))
    size = abs(value) + jnp.minimum(abs(first_value), 1)
    negligible = max(_GAIN_LEFT, 16 * eps**2) * size + (eps**0.75 * length(x)) ** 2
    spent = dot(grad, newton) <= negligible

    # The step is short at an inflection or beside a wall too, but the slope never turns.
    ulps = multiply(jax.tree.map(abs, x), jax.tree.map(jnp.sign, newton))
    beyond = combine((jnp.clip(1 / distance, 8, 256), newton), (4 * eps, ulps))
    beyond = tree_where(distance <= 1, beyond, optax.tree.zeros_like(beyond))
    rise, enclosed, unused = _look_around(gradient, params, beyond, flat)
    # Along a valley floor the slope is rounding noise, too small to matter at any range.
    noise = damping * length(beyond) * length(divide(beyond, tree_norm(beyond).value))
    turns = ~(rise < -jnp.fmin(noise, 1e-3 * size / tree_norm(x).value))

    # No curvature: f is 0 as far as it can be, or the parameters are boxed in or unused.
    level = all_true(jax.tree.map(lambda g, flat: (g == 0) | ~flat, grad, flat))
    level &= ((value == 0) & (first_value > 0)) | enclosed | (unused & ~all_true(flat))
    found = (distance <= 1) & spent & turns & level & convex
    blind = tree_norm(grad).value <= 1e-5 * jnp.minimum(first_norm, 1)
    return jnp.where(all_finite(scale), found, blind)  # Second derivatives may be NaN.


def _newton(
    product: hessian.Product,
    scale: Any,
    params: optax.Params,
    grad: optax.Updates,
    damping: float,
    radius: jax.Array,
) -> tuple[Any, jax.Array]:
    """H⁻¹·grad, and whether H showed no negative curvature on the way."""
    scaled = hessian.rescaled(product, scale, params)
    noise = hessian.probe(params, 0)
    solution = hessian.conjugate_gradients(
        lambda v: combine((1, scaled(v)), (damping, v)),
        multiply(scale, grad),
        divide(noise, 100 * magnitude(noise)),  # So that a saddle shows.
        tol=damping,
        max_steps=_MAX_PRODUCTS,
        radius=radius,
    )
    return multiply(scale, solution.x), solution.curvature > _CONCAVE


def _look_around(
    gradient: Gradient, params: optax.Params, beyond: Any, flat: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Looks both ways along `beyond`, moving the `flat` parameters by 1%, and afar.

    Returns the smaller of the two outward slopes; whether every flat parameter has a
    slope on both sides; and whether those that don't also have none near 0, as a
    parameter that is merely saturated would.
    """
    choose = lambda a, b: jax.tree.map(jnp.where, flat, a, b)
    x, noise = widen_tree(params, norm_dtype(params)), hessian.probe(params, 0)
    around = multiply(jax.tree.map(lambda x: jnp.maximum(abs(x), 1) / 100, x), noise)
    offset = choose(around, beyond)
    places = [combine((1, x), (sign, offset)) for sign in (1, -1)]
    places.append(choose(combine((0.1, noise)), x))
    stacked = cast_like(jax.tree.map(lambda *xs: jnp.stack(xs), *places), params)
    slopes = jax.lax.map(gradient, stacked)
    ahead, behind, afar = (jax.tree.map(operator.itemgetter(i), slopes) for i in range(3))

    unit = divide(offset, tree_norm(offset).value)
    rise = jnp.minimum(dot(ahead, unit), -dot(behind, unit))
    boxed = jax.tree.map(lambda f, a, b: ~f | ((a != 0) & (b != 0)), flat, ahead, behind)
    unused = jax.tree.map(lambda boxed, g: boxed | (g == 0), boxed, afar)
    return rise, all_true(boxed), all_true(unused)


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

"""What "small" means for a change in the loss and in a parameter.

`loss_scale` is a magnitude of the loss. A plain `scale` is a vector, with each coordinate's
curvature to the power −1/2.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._numerics.trees import dot, largest
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.tolerances import GAIN_TOL, PARAMETER_TOL

# A parameter can't be placed more exactly than its neighbouring floats.
_ROUNDINGS = 2
# A start fits exactly if its loss is below this share of what doubling a parameter would
# add. That is as much as a success may leave.
_EXACT_FIT = GAIN_TOL
# The next two caps are absolute, so in very large units the check is stricter than usual.
# The start adds at most this to the loss scale, lest a far start loosen every test.
_MAX_START_SCALE = 1
# The most that counts as the size of a parameter near 0. A fading curvature would otherwise
# allow any error. It is also the size where no curvature tells one.
UNIT_SIZE = 1


def loss_scale(value: jax.Array, start_value: Any) -> jax.Array:
    """What a change in the loss is compared with: |f|, and |f₀| to serve near f = 0."""
    return abs(value) + jnp.fmin(abs(start_value), _MAX_START_SCALE)


def curved_loss_scale(
    local: Local, value: jax.Array, start_value: Any, scale: Vector, curved: Vector
) -> jax.Array:
    """`loss_scale`, which also holds for a start that already fits, as a restart does.

    Such an f₀ says nothing about the scale. The change that doubling a parameter would
    make takes its place, among the coordinates that are `curved`.
    """
    change = lambda x, scale, curved: jnp.where(curved, (x / scale) ** 2, 0)
    doubling = largest(local.free(jax.tree.map(change, local.x, scale, curved)))
    fits = abs(start_value) <= _EXACT_FIT * doubling
    return loss_scale(value, jnp.where(fits, doubling, start_value))


def rounding_loss(local: Local, scale: Vector, linear: Vector) -> jax.Array:
    """The loss that an exact fit may still have, because its parameters are rounded."""
    error = lambda x, eps, scale, linear: jnp.where(linear, 0, _ROUNDINGS * eps * x / scale)
    errors = local.free(jax.tree.map(error, local.x, local.eps, scale, linear))
    return dot(errors, errors)


def parameter_size(local: Local, loss_scale: Any, scale: Vector, linear: Vector) -> Vector:
    """|x|; or near 0, the distance over which the loss changes by its scale."""

    def size(x: jax.Array, scale: jax.Array, linear: Any, active: Any) -> jax.Array:
        natural = jnp.minimum(jnp.sqrt(loss_scale) * scale, UNIT_SIZE)
        natural = jnp.where(linear | (loss_scale == 0), UNIT_SIZE, natural)
        return jnp.where(active, UNIT_SIZE, jnp.maximum(abs(x), natural))

    return jax.tree.map(size, local.x, scale, linear, local.active)


def allowed_error(local: Local, size: Vector, tol: float = PARAMETER_TOL) -> Vector:
    """The error allowed in each coordinate: a share of its size, and its own rounding."""
    allow = lambda size, eps, x: tol * size + _ROUNDINGS * eps * abs(x)
    return jax.tree.map(allow, size, local.eps, local.x)


def relative_length(vector: Vector, allowed: Vector) -> jax.Array:
    """The largest ratio of an entry of `vector` to its allowed error."""
    return largest(jax.tree.map(lambda v, a: abs(v) / a, vector, allowed))

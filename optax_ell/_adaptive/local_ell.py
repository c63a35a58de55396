"""A local ℓ(s) ∝ s^rho, learned from one step.

Along a line on which curvature is ℓ(slope), the slope falls from s to s′ over the
length ∫ dv/ℓ(v), while f falls by ∫ v dv/ℓ(v). Their quotient, the mean slope, does not
depend on ℓ's scale, so it reveals the exponent.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# From quadratics up to the paper's steepest example, −√(1 − x).
_EXPONENTS = np.linspace(0, 3, 31)
# A step aims to leave this much of the gradient. At 0 it would be infinite for rho ≥ 1.
_AIM = 0.05


def mean_step(rho: Any, log_end: Any) -> jax.Array:
    """The mean of v^(−rho) for v between 1 and exp(log_end)."""
    return _exprel((1 - rho) * log_end) / _exprel(log_end)


def stretch(rho: jax.Array) -> jax.Array:
    """The step that ℓ suggests, as a multiple of Newton's."""
    return mean_step(rho, math.log(_AIM))


def end_curvature(
    rho: jax.Array, end: jax.Array, mean: jax.Array, error: jax.Array
) -> jax.Array:
    """The curvature at a step's end over its mean, from ℓ or else from a cubic."""
    power = mean_step(rho, -jnp.log(jnp.where(rho > 0, end, 1)))
    cubic = jnp.clip((6 * mean - 2 - 4 * end) / (1 - end), 0.3, 3)
    return jnp.where(rho > 0, power, jnp.where(error < 0.03 * (1 - end), cubic, 1))


def fit_exponent(end: jax.Array, mean: jax.Array, error: jax.Array) -> jax.Array:
    """The exponent under which a slope that falls from 1 to `end` averages `mean`.

    It is 0 unless the slope fell, kept its sign, and bent by more than `error`, the
    uncertainty in `mean`.
    """
    eps = np.finfo(end.dtype).eps
    # Each unit of the exponent lowers the mean by about (1 − end)²/12.
    usable = (end > eps) & (end < 1) & ((1 - end) ** 2 / 12 > error + 32 * eps)
    log_end, rho = jnp.log(jnp.where(usable, end, 0.5)), _EXPONENTS.astype(end.dtype)
    means = _exprel((2 - rho) * log_end) / _exprel((1 - rho) * log_end)
    # The means fall as rho grows: count the grid cells that lie above `mean`.
    cells = jnp.clip((means[:-1] - mean) / (means[:-1] - means[1:]), 0, 1)
    return jnp.where(usable, jnp.sum(cells) * rho[1], 0)


def _exprel(x: Any) -> jax.Array:
    safe = jnp.where(x == 0, 1, x)
    return jnp.where(x == 0, 1, jnp.expm1(safe) / safe)

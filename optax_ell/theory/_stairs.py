"""The decrease that a step of any size is sure of, whatever bends ℓ has.

This is Lemma 4.5 for a staircase above ℓ. Along a step from a gradient of norm s, the
gradient changes by sv no sooner than at the step size ∫₀ᵛ dv / ℓ(s + sv). Until then
f falls at a rate of at least s²(1 − v), which turns negative once a step overshoots γ.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._ell.families import Ell, Exponential, coefficients, formula
from optax_ell._ell.quadrature import default_num_nodes
from optax_ell._ell.step import POINTWISE, Options, Scaled, integrate
from optax_ell._numerics.norm import Norm

# The edges in v: dense where a steep ℓ matters, and then far beyond 1.
EDGES = np.append(np.linspace(0, 1, 257) ** 3, 2 ** (np.arange(1, 41) / 4))
_RESOLVED_RHO = 64


def fall(inverse_ell: Any, step: Any, steepest: Any) -> Any:
    """Bounds f's fall over s² from below, in NumPy or in JAX.

    Args:
        inverse_ell: 1/ℓ(s + sv) at each of `EDGES[1:]`, along the last axis.
        step: The step size.
        steepest: A bound on the rate at which f rises, over s².
    """
    edges = EDGES.astype(step.dtype)
    low, width = edges[:-1], np.diff(edges)
    room = width * inverse_ell
    used = (step[..., None] - (room.cumsum(-1) - room)).clip(0, room)
    rate = 1 - low - width * (used / room.clip(np.finfo(step.dtype).tiny)) / 2
    beyond = (step - room.sum(-1)).clip(0)
    return (used * rate.clip(-steepest[..., None])).sum(-1) - beyond * steepest


def is_resolved(ell: Ell) -> Any:
    """Whether the default rules give a built-in family's γ to rounding."""
    l0, l1, rho = coefficients(ell)
    if formula(ell) is Exponential:  # It bends as sharply as a power of log(l0/l1).
        return (l1 == 0) | (l0 * math.exp(-_RESOLVED_RHO) <= l1)
    return (l1 == 0) | (rho <= _RESOLVED_RHO)


def finer(options: Options) -> Options:
    """A longer rule. Where a step's own rule agrees with it, the step counts as γ."""
    longest = default_num_nodes(np.dtype(np.float64), gentle=False)
    return Options(num_nodes=max(options.num_nodes or 0, longest) + 65)


def promise(ell: Ell, s: jax.Array, options: Options, *, convex: bool) -> jax.Array:
    """Bounds from below f's fall in the step that is taken at the scalar s."""
    info, norm = np.finfo(s.dtype), Norm(s, jnp.ones_like(s))
    step = integrate(ell, norm, options)

    def in_units_of_step(x: Scaled) -> jax.Array:
        return jnp.nan_to_num(Scaled(x.mantissa, x.scale / step.scale).value)

    stairs = Norm(*jnp.broadcast_arrays(s, (1 + EDGES[1:]).astype(s.dtype)))
    inverse_ell = in_units_of_step(integrate(ell, stairs, POINTWISE))
    error = step.mantissa - in_units_of_step(integrate(ell, norm, finer(options)))
    # A convex f goes on falling beyond γ, up to 1/ℓ(s), which no rule exceeds.
    harmless = convex | (jnp.abs(error) <= float(info.eps) ** (2 / 3) * step.mantissa)
    steepest = jnp.where(harmless, 0, info.max)
    return s * step.scale * fall(inverse_ell, step.mantissa, steepest) * (s * step.scale)

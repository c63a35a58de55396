"""Fixed Gauss–Legendre rules for the step's integral."""

import functools
from typing import NamedTuple

import numpy as np

# Up to this exponent, l0 + l1·s^rho is smooth enough for the short rule.
GENTLE_RHO = 4.0


class Rule(NamedTuple):
    """∫₀¹ h(v) dv ≈ Σ weights·h(nodes), with positive weights that sum to 1."""

    nodes: np.ndarray
    weights: np.ndarray


def default_num_nodes(dtype: np.dtype, *, gentle: bool) -> int:
    """Enough nodes to reach the rounding error of `dtype`."""
    if dtype == np.float64:
        return 11 if gentle else 192
    return 6 if gentle else 64


@functools.cache
def legendre(num_nodes: int) -> Rule:
    """The Gauss–Legendre rule on [0, 1]."""
    x, _ = np.polynomial.legendre.leggauss(num_nodes)
    # NumPy's own weights lose digits near the ends, which is where a steep ℓ puts all
    # of the integral. These are the reciprocals of the Christoffel sums.
    squares = np.polynomial.legendre.legvander(x, num_nodes - 1) ** 2
    return Rule((x + 1) / 2, 1 / (squares @ (2 * np.arange(num_nodes) + 1.0)))


@functools.cache
def step_rule(num_nodes: int, dtype: np.dtype) -> Rule:
    """Gauss–Legendre in u, where 1 + v = 2ᵘ: powers of s(1 + v) are entire in u."""
    u, weights = legendre(num_nodes)
    weights = weights * 2**u
    weights = (weights / weights.sum()).astype(dtype)
    # Summed in order, the rounded weights give exactly 1, so a flat ℓ gives 1/ℓ.
    rest = np.cumsum(weights)[-2] if num_nodes > 1 else 0
    if abs(1 - rest - weights[-1]) < weights[-1] / 1000:
        weights[-1] = 1 - rest
    return Rule(np.expm1(u * np.log(2)).astype(dtype), weights)

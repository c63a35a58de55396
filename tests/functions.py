"""Functions with a proved ℓ, for every row of the paper's two tables.

Each is a sum of one function φ over the coordinates. Its Hessian is diagonal and
|φ′(xᵢ)| ≤ ‖∇f‖, so an ℓ for φ serves in any dimension.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import optax_ell as oe


class Function(NamedTuple):
    phi: Any
    ell: Any
    starts: tuple[float, float]
    solution: float  # Where φ is lowest.
    convex: bool = True
    slope_bound: float | None = None  # Of |φ′| wherever φ is below its starts.

    def __call__(self, x):
        return jnp.sum(self.phi(x))

    def draw(self, count, dimension):
        return np.random.default_rng(dimension).uniform(*self.starts, (count, dimension))


def entropy(x):
    """φ′ = −ln(1 − x) for x ≥ 0, so φ″ = e^|φ′|; and φ is even."""
    return (1 - abs(x)) * jnp.log1p(-abs(x)) + abs(x)


FUNCTIONS = {
    "quadratic": Function(lambda x: 1.5 * x**2, oe.Constant(3), (-9, 9), 0),
    # φ″ = 4e²ˣ = 2(φ′ + 1/2).
    "exponential": Function(
        lambda x: jnp.exp(2 * x) - x / 2, oe.Affine(1, 2), (-3, 6), np.log(1 / 4) / 2
    ),
    # φ″ = 3x² = 3|φ′|^(2/3).
    "quartic": Function(lambda x: x**4 / 4, oe.Power(0.01, 3, 2 / 3), (-20, 20), 0),
    # With u = 1/x³: φ′ = 1 − u, and φ″ = 3u^(4/3) ≤ 3·2^(1/3)·(1 + |φ′|^(4/3)).
    "inverse square": Function(
        lambda x: x + 0.5 / jnp.maximum(x, 0) ** 2,
        oe.Power(3.78, 3.78, 4 / 3),
        (0.05, 3),
        1,
    ),
    # φ″ = φ′² + 2/(x(0.1 − x)) ≤ 2φ′² + 800.
    "barrier": Function(
        lambda x: -jnp.log(x) - jnp.log(0.1 - x), oe.Power(800, 2, 2), (1e-4, 0.0999), 0.05
    ),
    # With u = 1/(2√(1 − x)): φ′ = u − 1/2, and φ″ = 2u³ ≤ 8(1/8 + |φ′|³).
    "root": Function(lambda x: -jnp.sqrt(1 - x) - x / 2, oe.Power(1, 8, 3), (-3, 0.999), 0),
    # eˢ ≤ e for s ≤ 1, and eˢ ≤ s²eˢ beyond.
    "entropy": Function(entropy, oe.Exponential(np.e, 1), (-0.9, 0.9), 0),
    "entropy, exact ℓ": Function(entropy, jnp.exp, (-0.9, 0.9), 0),
    # |φ″| ≤ 1/5 + 2.
    "waves": Function(
        lambda x: x**2 / 10 - 2 * jnp.cos(x), oe.Constant(2.2), (-20, 20), 0, False
    ),
    # For |x| ≤ √2, |φ″| ≤ 5. Beyond, |φ′| ≥ |x|³/2, so φ″ ≤ 3·|2φ′|^(2/3).
    "double well": Function(
        lambda x: (x**2 - 1) ** 2 / 4, oe.Power(5, 4.77, 2 / 3), (-9, 9), 1, False
    ),
    # |φ′| ≤ 1 and |φ″| ≤ 1, so any ℓ above 1 is valid.
    "cosine": Function(
        lambda x: -jnp.cos(x), oe.Power(1, 1, 3), (-3, 3), 0, False, slope_bound=1
    ),
}

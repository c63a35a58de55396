"""Up to which condition number a strictly convex fit has its implicit derivative.

The loss is ‖x − y‖² + ‖B·x‖², so the derivative in y is (I + BᵀB)⁻¹, which NumPy computes
in float64.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_ell as oe
from benchmarks.measure import table

CONDITIONS = 1e3, 1e4, 1e5, 1e6, 1e7


def smoother(size: int, condition: float) -> np.ndarray:
    """First differences."""
    return np.diff(np.eye(size), axis=0) * np.sqrt(condition / 4)


def rotated(size: int, condition: float) -> np.ndarray:
    """Curvatures spread evenly in the logarithm, which is hard for conjugate gradients."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    return np.sqrt(np.geomspace(1, condition, size) - 1)[1:, None] * rotation[1:]


@jax.jit
def derivative(b: jax.Array, y: jax.Array, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    def solve(y: jax.Array) -> Any:
        loss = lambda x: jnp.sum((x - y) ** 2) + jnp.sum((b @ x) ** 2)
        result = oe.minimize(loss, jnp.zeros_like(y), implicit_diff=True)
        return result.params, result.status

    return jax.jvp(solve, (y,), (dy,), has_aux=True)[1:]


def errors(make: Any, size: int) -> Iterator[str]:
    y, dy = 1 + np.random.default_rng(0).normal(size=(2, size))
    for condition in CONDITIONS:
        b = make(size, condition)
        found, status = derivative(b, y, dy)
        exact = np.linalg.solve(np.eye(size) + b.T @ b, dy)
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        yield f"{error:.0e}, {oe.Status(int(status)).name}"


def main() -> None:
    cases = itertools.product((smoother, rotated), (200, 400))
    rows = ([make.__name__, size, *errors(make, size)] for make, size in cases)
    header = ["Penalty", "Parameters", *(f"{x:.0e}" for x in CONDITIONS)]
    table("Relative error of the implicit derivative in float32", header, rows)

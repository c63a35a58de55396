"""Promised against actual steps, for problems with a proved ℓ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import optax_ell as oe
from examples.common import (
    barrier,
    doctor_visits,
    poisson_ell,
    poisson_loss,
    two_exponentials,
)

TOL = 1e-2


def compare(
    fun: Callable[..., jax.Array], ell: Any, start: Any, solution: Any
) -> list[int]:
    """Promised and actual steps to ‖∇f‖ ≤ TOL, then the same to f − f* ≤ TOL."""
    result = oe.minimize(fun, start, oe.ell_gd(ell), max_steps=10_000, tol=TOL / 10)
    gaps, norms = result.trace.value - fun(solution), result.trace.grad_norm
    convex = oe.theory.steps_convex(
        ell,
        gap=gaps[0],
        distance=np.linalg.norm(np.subtract(start, solution)),
        initial_grad_norm=norms[0],
        value_tol=TOL,
    )
    nonconvex = oe.theory.steps_nonconvex(ell, gap=gaps[0], tol=TOL)
    return [nonconvex, int(jnp.sum(norms > TOL)), convex, int(jnp.sum(gaps > TOL))]


def main() -> dict[str, list[int]]:
    x, y = data = doctor_visits()
    poisson = lambda beta: poisson_loss(beta, data), poisson_ell(data)
    solution = sm.Poisson(y, x).fit(disp=False).params
    problems = {
        "barrier, from 1e-7": (barrier, oe.Power(800, 2, 2), 1e-7, 0.05),
        "eˣ + e¹⁻ˣ, from 5": (two_exponentials, oe.Affine(3.3, 1), 5.0, 0.5),
        "Poisson, from 0": (*poisson, np.zeros(10), solution),
        "Poisson, from 2": (*poisson, np.full(10, 2.0), solution),
    }
    with jax.enable_x64(True):
        rows = {name: compare(*problem) for name, problem in problems.items()}
    print("\n| Problem | `steps_nonconvex` | actual | `steps_convex` | actual |")
    print("| --- | --- | --- | --- | --- |")
    for name, counts in rows.items():
        cells = (f"{n:,}" if n < 10**9 else f"{n:.1e}" for n in counts)
        print(f"| {name} | {' | '.join(cells)} |")
    return rows


if __name__ == "__main__":
    main()

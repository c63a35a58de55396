"""The worst relative error of `step_size` at its defaults, against mpmath."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import optax_ell as oe
from benchmarks.measure import table

# A label, ℓ for JAX, and ℓ for mpmath.
CASES: list[tuple[str, Any, Any]] = [
    ("`Affine(1, 1)`", oe.Affine(1, 1), lambda s: 1 + s),
    ("`Power(800, 2, 2)`", oe.Power(800, 2, 2), lambda s: 800 + 2 * s**2),
    *(
        (f"`Power(1, 1, {rho})`", oe.Power(1, 1, rho), lambda s, rho=rho: 1 + s**rho)
        for rho in (0.5, 4, 8, 100)
    ),
    ("`Exponential(1, 1)`", oe.Exponential(1, 1), lambda s: 1 + s**2 * mpmath.exp(s)),
    (
        "`Exponential(2**120, 1)`",
        oe.Exponential(2.0**120, 1),
        lambda s: 2**120 + s**2 * mpmath.exp(s),
    ),
    ("callable cosh s", jnp.cosh, mpmath.cosh),
    ("callable max(1, s)", lambda s: jnp.maximum(1, s), lambda s: max(1, s)),
]
NORMS = np.r_[np.geomspace(1e-30, 1e30, 31), np.geomspace(0.5, 680, 120)].astype("float32")


def exact(ell: Any, s: float) -> float:
    with mpmath.workdps(25):
        norm = mpmath.mpf(s)
        cuts = {0, *2.0 ** np.arange(-10, -4), *np.arange(1, 17) / 16}
        cuts |= {1 / norm - 1} if 0.5 < s < 1 else set()  # Where s(1 + v) passes 1.
        relative = lambda v: mpmath.mpf(ell(norm)) / ell(norm * (1 + v))
        return float(
            mpmath.quad(relative, sorted(cuts), method="gauss-legendre") / ell(norm)
        )


def rows() -> Iterator[list[str]]:
    for label, ell, reference in CASES:
        norms = np.array([s for s in NORMS.tolist() if reference(mpmath.mpf(s)) < 1e300])
        expected, errors = np.array([exact(reference, s) for s in norms]), []
        for dtype in ("float32", "float64"):
            with jax.enable_x64(True):
                gamma = np.asarray(oe.step_size(ell, norms.astype(dtype)))
            normal = expected >= np.finfo(dtype).tiny
            errors.append(f"{np.abs(gamma[normal] / expected[normal] - 1).max():.0e}")
        yield [label, *errors]


def main() -> None:
    table("Worst relative error of γ", ["ℓ", "float32", "float64"], rows())

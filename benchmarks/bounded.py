"""Box bounds: the race with L-BFGS-B on CUTEst, and non-negative least squares.

`report("design")` runs one half of the race, and `non_negative()` the fits.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import optax_ell as oe
from benchmarks import cutest
from benchmarks.cutest_problems import HALVES, problems
from benchmarks.measure import duration, ratio, table, timings

PEER = "SciPy L-BFGS-B"
REFERENCES = {
    PEER: cutest.from_scipy,
    "SciPy TNC": partial(cutest.from_scipy, method="TNC"),
}
OTHERS = {"ell_lbfgs": cutest.from_optax(oe.ell_lbfgs)}
Fits = tuple[Any, Any]  # The coefficients, and whether each fit reported success.


def report(half: str) -> None:
    title, entries = f"bounded, {half} half", problems("float64", "bounded")[HALVES[half]]
    counts, _ = cutest.race(title, entries, REFERENCES, OTHERS)
    cutest.summarize(title, counts, PEER)


def scattered(half: str, starts: int = 20) -> None:
    """The same race from random starts, since one start can be lucky among many minima."""
    rng, solvers, counts = np.random.default_rng(0), {PEER: REFERENCES[PEER]} | OTHERS, []
    for problem in problems("float64", "bounded")[HALVES[half]]:
        if problem.start.size > 12 or not np.isfinite(problem.bounds).all():
            continue
        _, target = cutest.contest(problem, REFERENCES, {})
        for _ in range(starts):
            moved = problem._replace(start=rng.uniform(*problem.bounds))
            logs = {
                n: cutest.run(solve, moved, moved, target) for n, solve in solvers.items()
            }
            counts.append({name: log.needed(target) for name, log in logs.items()})
    cutest.summarize(f"random starts in a finite box, {half} half", counts, PEER)


def regressions(count: int) -> tuple[np.ndarray, np.ndarray]:
    """100 rows of 10 positive features, of sizes from 0.01 to 1,000. Half play no part."""
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-2, 3, (count, 1, 10))
    x = rng.gamma(2, size=(count, 100, 10)) * sizes
    weights = rng.uniform(0.5, 2, sizes.shape) * (rng.random(sizes.shape) < 0.5) / sizes
    y = rng.normal(np.sum(x * weights, axis=2))
    return x.astype(np.float32), y.astype(np.float32)


@jax.jit
@jax.vmap
def ours(x: jax.Array, y: jax.Array) -> Fits:
    loss = lambda w: jnp.sum((x @ w - y) ** 2) / 2
    result = oe.minimize(loss, jnp.zeros(x.shape[1]), bounds=(0.0, None))
    return result.params, result.success


def lbfgsb(xs: np.ndarray, ys: np.ndarray, **options: float) -> Fits:
    def both(w: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        residual = x @ w - y
        return residual @ residual / 2, residual @ x

    start, box = np.zeros(xs.shape[2]), scipy.optimize.Bounds(0, np.inf)
    fit = partial(scipy.optimize.minimize, method="L-BFGS-B", jac=True, options=options)
    results = [fit(both, start, data, bounds=box) for data in zip(xs, ys, strict=True)]
    return [r.x for r in results], [r.success for r in results]


def nnls(xs: np.ndarray, ys: np.ndarray) -> Fits:
    fits = [scipy.optimize.nnls(x, y)[0] for x, y in zip(xs, ys, strict=True)]
    return fits, [True] * len(fits)  # It raises if it fails.


@threadpool_limits.wrap(limits=1)  # BLAS threads only slow SciPy at this size.
def non_negative(count: int = 1000, rounds: int = 3) -> None:
    single = regressions(count)
    x, y = (part.astype(float) for part in single)
    calls = {
        "`minimize`, one `vmap` in float32": partial(ours, *jax.device_put(single)),
        "a loop over L-BFGS-B": partial(lbfgsb, x, y),
        "the same with `ftol=0`": partial(lbfgsb, x, y, ftol=0),
        "a loop over `nnls`": partial(nnls, x, y),
    }
    exact, times = np.array(nnls(x, y)[0]), timings(calls, rounds)
    lengths = np.linalg.norm(x, axis=1)  # Errors count by their effect on the fit.

    def row(name: str) -> list[Any]:
        weights, successes = map(np.asarray, calls[name]())
        same_zeros = np.all((weights == 0) == (exact == 0), axis=1)
        error = np.max(np.abs(weights - exact) * lengths)
        speed = duration(times[name]), ratio(times, name, next(iter(calls)))
        return [name, successes.sum(), same_zeros.sum(), f"{error:.0e}", *speed]

    header = ["", "Successes", "Zeros of `nnls`", "Largest error / noise", "Time", "Ratio"]
    table(f"{count:,} non-negative least-squares fits", header, map(row, calls))


def main() -> None:
    for half in HALVES:
        report(half)
        scattered(half)
    non_negative()

"""Whether the default `minimize` knows when it has found a minimum, in float32.

A result is right if float64 runs that start from it gain next to nothing.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

import optax_ell as oe
from benchmarks import cutest, cutest_problems
from benchmarks.measure import table

WRONG = 1e-4  # The gain, as a share of max(|f|, min(1, f₀ − f)), that refutes a result.


def verdicts(half: slice) -> Iterator[tuple[str, str, float]]:
    """Each problem's name, status, and the gain that was left."""
    pairs = zip(cutest_problems.load(), cutest_problems.problems("float64"), strict=True)
    for problem, exact in list(pairs)[half]:
        result = oe.minimize(problem.objective, problem.y0, args=(problem.args,))
        there = exact._replace(start=np.asarray(result.params, float))
        lowest = cutest.run("SciPy L-BFGS-B", there, there, -np.inf).lowest
        lowest = min(lowest, cutest.run("ell_lbfgs", there, there, -np.inf).lowest)
        first, last = exact.evaluate(exact.start)[0], exact.evaluate(there.start)[0]
        gain = (last - lowest) / max(abs(lowest), min(1, first - lowest))
        yield problem.name, oe.Status(int(result.status)).name, gain


def report(title: str, rows: list[Any]) -> None:
    counts = Counter((status, gain <= WRONG) for _, status, gain in rows)
    cells = ([s.name, counts[s.name, True], counts[s.name, False]] for s in oe.Status)
    table(f"Verdicts on CUTEst, {title}", ["Status", "right", "wrong"], cells)
    odd = [r for r in rows if (r[1] == "CONVERGED") != (r[2] <= WRONG)]
    cells = ([name, status, f"{gain:.1e}"] for name, status, gain in odd)
    table("Where the status and the check differ", ["Problem", "Status", "gain"], cells)


def main() -> None:
    report("design half", list(verdicts(slice(0, None, 2))))
    report("held-out half", list(verdicts(slice(1, None, 2))))

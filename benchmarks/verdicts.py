"""Whether the default `minimize` knows when it has found a minimum, in float32.

Float64 runs start from each result. It is right if they gain next to nothing, and close
if they move no parameter by over 1%. `report("design")` runs one half.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import optax_ell as oe
from benchmarks import cutest, cutest_problems
from benchmarks.cutest_problems import HALVES
from benchmarks.endings import SUCCESSES, Ending, Endings
from benchmarks.measure import table
from benchmarks.outcomes import OFF, SUBSTANTIAL, gain, share

POLISHERS = cutest.from_scipy, cutest.from_optax(oe.ell_lbfgs)


class Verdict(NamedTuple):
    name: str
    ending: Ending
    gain: float
    off: float

    @property
    def right(self) -> bool:
        return self.ending.correct

    @property
    def close(self) -> bool:
        return bool(self.off <= OFF)

    @property
    def disputed(self) -> bool:
        if self.ending.claim == "success":
            return not (self.right and self.close)
        return self.right != (self.ending.claim == "flat")


def verdicts(half: str) -> Iterator[Verdict]:
    pairs = zip(cutest_problems.load(), cutest_problems.problems("float64"), strict=True)
    for problem, exact in list(pairs)[HALVES[half]]:
        result = oe.minimize(problem.objective, problem.y0, args=(problem.args,))
        there = exact._replace(start=np.asarray(result.params, float))
        logs = (cutest.run(solve, there, there, -np.inf) for solve in POLISHERS)
        best = min(logs, key=lambda log: log.lowest)
        first, last = exact.evaluate(exact.start)[0], exact.evaluate(there.start)[0]
        # Only the start tells the scale of a parameter whose answer is near 0.
        floor = 0.1 * np.where(abs(exact.start) < 1e-8, 1, np.abs(exact.start).clip(max=1))
        off = np.abs(there.start - best.point) / np.maximum(np.abs(best.point), floor)
        left = gain(first, last, best.lowest)
        yield Verdict(problem.name, Ending.of(result, left <= SUBSTANTIAL), left, off.max())


def report(half: str) -> Endings:
    found = list(verdicts(half))

    def row(end: str) -> list[Any]:
        these = [v for v in found if v.ending.claim == end]
        right, close = sum(v.right for v in these), sum(v.close for v in these)
        return [end, right, len(these) - right, close, len(these) - close]

    header = ["Ending", "right", "wrong", "within 1%", "over 1% off"]
    endings = dict.fromkeys([*SUCCESSES, *sorted(v.ending.claim for v in found)])
    table(f"Verdicts on CUTEst, {half} half", header, map(row, endings))
    print()
    for label, correct in {
        "Right": [v for v in found if v.right],
        "Right and within 1%": [v for v in found if v.right and v.close],
    }.items():
        refused = sum(v.ending.claim not in SUCCESSES for v in correct)
        print(f"{label}, yet refused: {share(refused, len(correct))}")
    table(
        "Where the ending and the check differ",
        ["Problem", "Ending", "gain", "off"],
        ([v.name, v.ending, f"{v.gain:.1e}", f"{v.off:.1e}"] for v in found if v.disputed),
    )
    return {f"verdicts: {v.name}": v.ending for v in found}


def main() -> Endings:
    return {name: x for half in HALVES for name, x in report(half).items()}

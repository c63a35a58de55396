"""The race on CUTEst. docs/benchmarks.md has the rules."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from scipy.stats import gmean

import optax_ell as oe
from benchmarks.cutest_problems import HALVES, Problem, problems
from benchmarks.measure import table

CAP = 5000
PATIENCE = 500  # A run has ended once this many evaluations bring no lower value.
PICTURE = Path(__file__).parents[1] / "docs/cutest.png"


class Log:
    """Evaluates a problem on the host and keeps the true value at every point tried."""

    current: "Log"

    def __init__(self, problem: Problem, judge: Problem, target: float) -> None:
        self.problem, self.judge, self.target = problem, judge, target
        self.values: list[float] = []
        self.lowest, self.lowest_at, self.point = np.inf, 0, problem.start
        self.strayed_at = np.inf  # The first evaluation outside the bounds.

    def __call__(self, x: np.ndarray) -> np.ndarray:
        both = self.problem.evaluate(x)
        true = (both if self.judge is self.problem else self.judge.evaluate(x))[0]
        self.values.append(float(true) if np.isfinite(true) else np.inf)
        if self.problem.excludes(x):
            self.values[-1] = np.inf
            self.strayed_at = min(self.strayed_at, len(self.values))
        if self.values[-1] < self.lowest:
            self.lowest, self.lowest_at = self.values[-1], len(self.values)
            self.point = x.copy()
        return both

    @property
    def over(self) -> bool:
        limit = min(CAP, self.lowest_at + PATIENCE)
        return self.lowest <= self.target or len(self.values) >= limit

    def needed(self, target: float) -> float:
        """The evaluations up to the first that met `target`; inf if one strayed before."""
        met = np.flatnonzero(np.array(self.values[:CAP]) <= target)
        return met[0] + 1.0 if met.size and met[0] < self.strayed_at else np.inf


Solver = Callable[[Log], None]
Counts = dict[str, float]


@jax.custom_jvp
def on_host(x: jax.Array) -> jax.Array:
    """The current problem, behind a callback so that one compiled step serves many."""
    return _ask(x)[0]


@on_host.defjvp
def _on_host_jvp(primals: Any, tangents: Any) -> Any:
    value, grad = _ask(*primals)
    return value, grad @ tangents[0]


def _ask(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    # As raw bytes, because a callback's thread doesn't see `jax.enable_x64`.
    def evaluate(raw: np.ndarray) -> np.ndarray:
        return Log.current(np.asarray(raw).view(x.dtype)).view(np.uint8)

    size = jax.ShapeDtypeStruct(((x.size + 1) * x.dtype.itemsize,), np.uint8)
    both = jax.pure_callback(evaluate, size, x.view(np.uint8)).view(x.dtype)
    return both[0], both[1:]


def from_optax(factory: Callable[..., Any]) -> Solver:
    """A loop over the optimizer that `factory` makes, given a problem's bounds if any."""
    make = lambda bounds: factory() if bounds is None else factory(bounds=bounds)

    @jax.jit
    def step(x: jax.Array, state: Any, bounds: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(on_host)(x, state=state)
        update, state = make(bounds).update(
            grad, state, x, value=value, grad=grad, value_fn=on_host
        )
        return x + update if bounds is None else jnp.clip(x + update, *bounds), state

    @jax.jit
    def init(x: jax.Array, bounds: Any) -> Any:  # Strong types, or the step compiles twice.
        return jax.tree.map(lambda x: x.astype(x.dtype), make(bounds).init(x))

    def solve(log: Log) -> None:
        Log.current, x, bounds, idle = log, log.problem.start, log.problem.bounds, 0
        with jax.enable_x64(x.dtype == np.float64):
            state = init(x, bounds)
            while not log.over and idle < 10 and np.isfinite(x).all():
                new, state = step(x, state, bounds)
                x, idle = np.asarray(new), idle + 1 if np.array_equal(new, x) else 0

    return solve


def from_scipy(log: Log, method: str = "L-BFGS-B") -> None:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        if log.over:
            raise StopIteration
        both = log(x).astype(float)
        return both[0], both[1:]

    start, bounds = log.problem.start, log.problem.bounds
    box = None if bounds is None else scipy.optimize.Bounds(*bounds)
    own = {"L-BFGS-B": {"maxiter": CAP}, "TNC": {"xtol": 0}}[method]
    options = {"ftol": 0, "gtol": 0, "maxfun": CAP} | own
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            evaluate, start, jac=True, method=method, bounds=box, options=options
        )


REFERENCES = {  # The lowest value that these reach defines a problem's minimum.
    "optax.lbfgs": from_optax(optax.lbfgs),
    "SciPy L-BFGS-B": from_scipy,
    "adaptive_ell_gd": from_optax(oe.adaptive_ell_gd),
}
OTHERS = {
    "optax.lbfgs, 20 pairs": from_optax(partial(optax.lbfgs, memory_size=20)),
    "ell_lbfgs": from_optax(oe.ell_lbfgs),
    "ell_lbfgs, ρ = 0": from_optax(partial(oe.ell_lbfgs, learn_exponent=False)),
}
SOLVERS = REFERENCES | OTHERS


def run(solve: Solver, problem: Problem, judge: Problem, target: float) -> Log:
    log = Log(problem, judge, target)
    solve(log)
    return log


def contest(
    problem: Problem, references: dict[str, Solver], others: dict[str, Solver]
) -> tuple[dict[str, Log], float]:
    """Each solver's log, and the value that counts as solved."""
    logs = {n: run(solve, problem, problem, -np.inf) for n, solve in references.items()}
    best = min(min(log.values[:CAP]) for log in logs.values())
    target = best + 1e-6 * min(max(1, abs(best)), problem.evaluate(problem.start)[0] - best)
    logs |= {n: run(solve, problem, problem, target) for n, solve in others.items()}
    return logs, target


def race(
    title: str,
    entries: list[Problem],
    references: dict[str, Solver],
    others: dict[str, Solver],
) -> tuple[list[Counts], list[float]]:
    """Prints a row for each problem, and returns the evaluations and the targets."""
    counts, targets = [], []

    def show(log: Log, target: float) -> str:
        if (needed := log.needed(target)) < np.inf:
            return f"{needed:,.0f}"
        return "outside" if log.strayed_at < np.inf else "–"

    def row(problem: Problem) -> list[Any]:
        logs, target = contest(problem, references, others)
        counts.append({name: log.needed(target) for name, log in logs.items()})
        targets.append(target)
        cells = (show(log, target) for log in logs.values())
        return [problem.name, problem.start.size, *cells]

    header = ["Problem", "n", *references, *others]
    table(f"CUTEst, {title}: evaluations", header, map(row, entries))
    return counts, targets


def summarize(title: str, counts: Sequence[Counts], peer: str = "optax.lbfgs") -> None:
    def row(name: str) -> list[Any]:
        ours, theirs = (np.array([c[n] for c in counts]) for n in (name, peer))
        ratios, both = (
            np.minimum(ours, CAP) / np.minimum(theirs, CAP),
            ours + theirs < np.inf,
        )
        solved = np.isfinite(ours).sum()
        return [name, solved, gmean(ratios), gmean(ratios[both]), ratios[both].max()]

    header = ["", "solved", f"evaluations / {peer}", "where both solve", "worst there"]
    table(f"CUTEst, {title}: {len(counts)} problems", header, map(row, counts[0]))


def draw_profile(counts: Sequence[Counts]) -> None:
    """Dolan and Moré's performance profile (2002)."""
    names = ["ell_lbfgs", "optax.lbfgs, 20 pairs", *REFERENCES]
    needed = np.array([[c[name] for name in names] for c in counts])
    ratios, factors = needed / needed.min(axis=1, keepdims=True), np.geomspace(1, 32, 300)
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for name, column in zip(names, ratios.T, strict=True):
        share = (column[:, None] <= factors).mean(axis=0)
        axes.plot(factors, share, label=name, linewidth=2.5 if name == names[0] else 1.2)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g} ×")
    axes.set(xlim=(1, 32), ylim=(0, 1), title=f"{len(counts)} held-out CUTEst problems")
    axes.set(xlabel="evaluations, relative to the fewest", ylabel="share solved")
    axes.legend(loc="lower right")
    figure.savefig(PICTURE, dpi=110)


def main() -> None:
    double, single = problems("float64"), problems("float32")
    counts, targets = race("unconstrained", double, REFERENCES, OTHERS)
    for half, positions in HALVES.items():
        summarize(f"{half} half", counts[positions])
    draw_profile(counts[HALVES["held-out"]])
    trios = list(zip(single, double, targets, strict=True))
    in_float32 = [
        {
            n: run(SOLVERS[n], rough, exact, target).needed(target)
            for n in ("optax.lbfgs", "ell_lbfgs")
        }
        for rough, exact, target in trios[HALVES["design"]]
    ]
    summarize("design half in float32", in_float32)

"""The race on CUTEst. docs/benchmarks.md has the rules."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from scipy.stats import gmean

import optax_ell as oe
from benchmarks.cutest_problems import Problem, problems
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
        self.lowest, self.lowest_at = np.inf, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        both = self.problem.evaluate(x)
        true = (both if self.judge is self.problem else self.judge.evaluate(x))[0]
        self.values.append(float(true) if np.isfinite(true) else np.inf)
        if self.values[-1] < self.lowest:
            self.lowest, self.lowest_at = self.values[-1], len(self.values)
        return both

    @property
    def over(self) -> bool:
        limit = min(CAP, self.lowest_at + PATIENCE)
        return self.lowest <= self.target or len(self.values) >= limit

    def needed(self, target: float) -> float:
        """The evaluations up to the first that met `target`, or inf."""
        met = np.flatnonzero(np.array(self.values[:CAP]) <= target)
        return met[0] + 1.0 if met.size else np.inf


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


def from_optax(optimizer: Any) -> Callable[[Log], None]:
    @jax.jit
    def step(x: jax.Array, state: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(on_host)(x, state=state)
        update, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=on_host
        )
        return x + update, state

    @jax.jit
    def init(x: jax.Array) -> Any:  # Strong types, or the step compiles twice.
        return jax.tree.map(lambda x: x.astype(x.dtype), optimizer.init(x))

    def solve(log: Log) -> None:
        Log.current, x, idle = log, log.problem.start, 0
        with jax.enable_x64(x.dtype == np.float64):
            state = init(x)
            while not log.over and idle < 10 and np.isfinite(x).all():
                new, state = step(x, state)
                x, idle = np.asarray(new), idle + 1 if np.array_equal(new, x) else 0

    return solve


def from_scipy(log: Log) -> None:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        if log.over:
            raise StopIteration
        both = log(x).astype(float)
        return both[0], both[1:]

    options = {"ftol": 0, "gtol": 0, "maxiter": CAP, "maxfun": CAP}
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            evaluate, log.problem.start, jac=True, method="L-BFGS-B", options=options
        )


REFERENCES = {  # The lowest value that these reach defines a problem's minimum.
    "optax.lbfgs": from_optax(optax.lbfgs()),
    "SciPy L-BFGS-B": from_scipy,
    "adaptive_ell_gd": from_optax(oe.adaptive_ell_gd()),
}
OTHERS = {
    "optax.lbfgs, 20 pairs": from_optax(optax.lbfgs(memory_size=20)),
    "ell_lbfgs": from_optax(oe.ell_lbfgs()),
    "ell_lbfgs, ρ = 0": from_optax(oe.ell_lbfgs(learn_exponent=False)),
}
SOLVERS = REFERENCES | OTHERS


def run(name: str, problem: Problem, judge: Problem, target: float) -> Log:
    log = Log(problem, judge, target)
    SOLVERS[name](log)
    return log


def contest(problem: Problem) -> tuple[dict[str, float], float]:
    """Each solver's evaluations, and the value that counts as solved."""
    logs = {name: run(name, problem, problem, -np.inf) for name in REFERENCES}
    best = min(min(log.values[:CAP]) for log in logs.values())
    target = best + 1e-6 * min(max(1, abs(best)), problem.evaluate(problem.start)[0] - best)
    logs |= {name: run(name, problem, problem, target) for name in OTHERS}
    return {name: log.needed(target) for name, log in logs.items()}, target


def summarize(title: str, counts: list[dict[str, float]]) -> None:
    def row(name: str) -> list[Any]:
        ours, theirs = (np.array([c[n] for c in counts]) for n in (name, "optax.lbfgs"))
        ratios, both = (
            np.minimum(ours, CAP) / np.minimum(theirs, CAP),
            ours + theirs < np.inf,
        )
        solved = np.isfinite(ours).sum()
        return [name, solved, gmean(ratios), gmean(ratios[both]), ratios[both].max()]

    header = ["", "solved", "evaluations / optax.lbfgs", "where both solve", "worst there"]
    table(f"CUTEst, {title}: {len(counts)} problems", header, map(row, counts[0]))


def draw_profile(counts: list[dict[str, float]]) -> None:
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
    counts, targets = zip(*map(contest, double), strict=True)
    show = lambda count: f"{count:,.0f}" if count < np.inf else "–"
    rows = zip(double, counts, strict=True)
    table(
        "CUTEst: evaluations",
        ["Problem", "n", *SOLVERS],
        ([p.name, p.start.size, *map(show, c.values())] for p, c in rows),
    )
    summarize("design half", counts[::2])
    summarize("held-out half", counts[1::2])
    draw_profile(counts[1::2])
    in_float32 = [
        {
            n: run(n, rough, exact, target).needed(target)
            for n in ("optax.lbfgs", "ell_lbfgs")
        }
        for rough, exact, target in zip(single[::2], double[::2], targets[::2], strict=True)
    ]
    summarize("design half in float32", in_float32)

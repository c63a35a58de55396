"""Whether the default `minimize` cares about the parameters' units, beside Minuit.

Each well-posed fit of `outcomes` is run in float32 as it is, and with each parameter
multiplied by its own power of ten. `report("design")` runs one half.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optax_ell as oe
from benchmarks.endings import Ending, Endings
from benchmarks.measure import table
from benchmarks.outcome_problems import HALVES, Instance, Kind
from benchmarks.outcomes import SUBSTANTIAL, Judge, assess

INSTANCES = 16
NEAR = 0.01  # In standard errors: the answer has been reached.


def garch(z: jax.Array, returns: jax.Array) -> jax.Array:
    """GARCH(1, 1), in the log of its level and the logits of its two weights."""
    level, (_, news, memory) = jnp.exp(z[0]), jax.nn.softmax(jnp.r_[0, z[1:]])
    step = lambda variance, r: (level + news * r**2 + memory * variance, variance)
    variances = jax.lax.scan(step, returns.var(), returns)[1]
    return jnp.sum(returns**2 / variances + jnp.log(variances)) / 2


def draw_garch(rng: np.random.Generator, _: int) -> Instance:
    returns, variance = rng.normal(size=1000), 1.0
    for i in range(1000):
        returns[i] *= variance**0.5
        variance = 0.1 + 0.2 * returns[i] ** 2 + 0.7 * variance
    return Instance(rng.uniform(-2, 2, 3), np.log([0.1, 2, 7]), (returns,))


KINDS = {half: [k for k in kinds if k.well_posed] for half, kinds in HALVES.items()}
KINDS["GARCH"] = [Kind("GARCH", garch, draw_garch)]


class Fit(NamedTuple):
    path: np.ndarray  # The points of the run, in its own units.
    costs: np.ndarray  # The optimizer's evaluations up to each.
    evaluations: int  # All of them, with those of the checks.
    success: bool
    flat: bool
    result: oe.Result | None = None  # Only our own runs have one.


Fitter = Callable[[np.ndarray, np.ndarray, Any], Fit]  # Of the start, the units, the data.


def default_call(kind: Kind) -> Fitter:
    calls: list[None] = []

    def loss(x: jax.Array, units: jax.Array, data: Any) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return kind.loss(x / units, *data)

    @jax.jit
    def run(start: jax.Array, units: jax.Array, data: Any) -> oe.Result:
        record = lambda it: (it.params, it.opt_state.num_trials)
        return oe.minimize(loss, start, args=(units, data), record=record)

    def fit(*inputs: Any) -> Fit:
        calls.clear()
        result = jax.device_get(run(*inputs))
        jax.effects_barrier()
        (points, trials), steps = result.trace.records, result.num_steps
        # A search that found nothing is not among `num_steps`, and its trials count too.
        trials = trials[: steps + 1 + result._pauses.current]
        path, costs = points[: len(trials)], 1 + trials.cumsum()
        return Fit(path, costs, len(calls), result.success, result.flat, result)

    return fit


def minuit(kind: Kind) -> Fitter:
    """Migrad with JAX's gradient. A value with its gradient counts once."""
    from iminuit import Minuit

    both = jax.jit(jax.value_and_grad(lambda x, units, data: kind.loss(x / units, *data)))

    def fit(start: np.ndarray, *rest: Any) -> Fit:
        seen: dict[bytes, Any] = {}

        def evaluate(x: np.ndarray) -> Any:
            x = np.float32(x)
            if x.tobytes() not in seen:
                seen[x.tobytes()] = [np.asarray(y, float) for y in both(x, *rest)]
            return seen[x.tobytes()]

        run = Minuit(
            lambda x: evaluate(x)[0], np.float64(start), grad=lambda x: evaluate(x)[1]
        )
        run.errordef = Minuit.LEAST_SQUARES if kind.rows else Minuit.LIKELIHOOD
        run.precision = float(np.finfo("float32").eps)
        run.migrad()
        return Fit(
            np.float32([run.values]), np.array([np.nan]), len(seen), run.valid, False
        )

    return fit


class Score(NamedTuple):
    right: bool  # A success at the answer.
    false: bool  # A success elsewhere.
    evaluations: int
    overrun: float  # The optimizer's own, over the ones that reached the answer.
    total_overrun: float  # The same with the checks'.
    ending: Ending | None


def score(judge: Judge, instance: Instance, units: np.ndarray, fit: Fit) -> Score:
    path = fit.path / units
    _, correct, _, gain = assess(judge, instance, path[-1])
    false = fit.success and (gain > SUBSTANTIAL if fit.flat else not correct)
    needed = np.nan
    if correct and len(path) > 1:
        best, _, errors = judge.polish(path[-1], instance)
        reached = np.all(np.abs(path - best) <= NEAR * errors, axis=1)
        needed = fit.costs[reached.argmax()] if reached.any() else np.nan
    overruns = fit.costs[-1] / needed, fit.evaluations / needed
    right, ending = fit.success and correct, fit.result and Ending.of(fit.result, correct)
    return Score(bool(right), bool(false), fit.evaluations, *overruns, ending)


def scores(judge: Judge, fitter: Fitter, scaled: bool) -> Iterator[Score]:
    for number in range(INSTANCES):
        instance = judge.kind.instance(number, "float32")
        powers = np.random.default_rng(number).integers(-9, 7, instance.start.size)
        units = np.float32(10.0 ** (powers * scaled))
        fit = fitter(instance.start * units, units, instance.data)
        yield score(judge, instance, units, fit)


def summary(runs: list[Score]) -> list[Any]:
    right, false, costs, *overruns = map(np.array, [*zip(*runs, strict=True)][:-1])
    median = lambda x: float(np.nanmedian(x)) if np.isfinite(x).any() else ""
    spent = int(np.median(costs)), int(costs.mean())
    return [right.sum(), false.sum(), *spent, *map(median, overruns)]


def report(half: str, fitters: Any = (default_call, minuit)) -> Endings:
    endings = {}
    judges = [Judge(kind) for kind in KINDS[half]]
    columns = ["right", "false", "evaluations: median", "mean", "overrun", "with checks"]
    header = ["Kind", *(f"{u} {c}" for u in ("natural", "scaled") for c in columns)]

    def rows(make: Callable[[Kind], Fitter]) -> Iterator[list[Any]]:
        natural, scaled = [], []
        for judge in judges:
            fitter = make(judge.kind)
            own = [list(scores(judge, fitter, flag)) for flag in (False, True)]
            natural, scaled = natural + own[0], scaled + own[1]
            for units, runs in zip(("natural", "scaled"), own, strict=True):
                for number, run in enumerate(runs):
                    if run.ending:
                        endings[f"units: {judge.kind.name} {number}, {units}"] = run.ending
            yield [judge.kind.name, *summary(own[0]), *summary(own[1])]
        yield [f"all {len(natural)}", *summary(natural), *summary(scaled)]

    for make in fitters:
        table(f"Units, {half}: {make.__name__}", header, rows(make))
    return endings


def main() -> Endings:
    return {name: x for half in KINDS for name, x in report(half).items()}

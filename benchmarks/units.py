"""Whether the default `minimize` cares about the parameters' units, beside Minuit.

Each well-posed fit of `outcomes` is run in float32 as it is, and with each parameter
multiplied by its own power of ten. `report("design")` runs one half.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import optax_ell as oe
from benchmarks.measure import table
from benchmarks.outcome_problems import HALVES, Instance, Kind
from benchmarks.outcomes import SUBSTANTIAL, Judge, assess

INSTANCES = 16
NEAR = 0.01  # In standard errors: the answer has been reached.


class Fit(NamedTuple):
    path: np.ndarray  # The points of the run, in its own units.
    costs: np.ndarray  # The optimizer's evaluations up to each.
    evaluations: int  # All of them, with those of the reviews.
    success: bool
    flat: bool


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
        return Fit(path, costs, len(calls), result.success, result.flat)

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


def score(judge: Judge, instance: Instance, units: np.ndarray, fit: Fit) -> Score:
    path = fit.path / units
    _, correct, _, gain = assess(judge, instance, path[-1])
    false = fit.success and (gain > SUBSTANTIAL if fit.flat else not correct)
    overrun = np.nan
    if correct and len(path) > 1:
        best, _, errors = judge.polish(path[-1], instance)
        reached = np.all(np.abs(path - best) <= NEAR * errors, axis=1)
        overrun = fit.costs[-1] / fit.costs[reached.argmax()] if reached.any() else np.nan
    return Score(bool(fit.success and correct), bool(false), fit.evaluations, overrun)


def scores(judge: Judge, fitter: Fitter, scaled: bool) -> Iterator[Score]:
    for number in range(INSTANCES):
        instance = judge.kind.instance(number, "float32")
        powers = np.random.default_rng(number).integers(-9, 7, instance.start.size)
        units = np.float32(10.0 ** (powers * scaled))
        fit = fitter(instance.start * units, units, instance.data)
        yield score(judge, instance, units, fit)


def summary(runs: list[Score]) -> list[Any]:
    right, false, costs, overruns = map(np.array, zip(*runs, strict=True))
    known = overruns[~np.isnan(overruns)]
    overrun = float(np.median(known)) if known.size else ""
    return [right.sum(), false.sum(), int(np.median(costs)), int(costs.mean()), overrun]


def report(half: str, fitters: Any = (default_call, minuit)) -> None:
    judges = [Judge(kind) for kind in HALVES[half] if kind.well_posed]
    columns = ["right", "false", "evaluations: median", "mean", "over those needed"]
    header = ["Kind", *(f"{u} {c}" for u in ("natural", "scaled") for c in columns)]

    def rows(make: Callable[[Kind], Fitter]) -> Iterator[list[Any]]:
        natural, scaled = [], []
        for judge in judges:
            fitter = make(judge.kind)
            own = [list(scores(judge, fitter, flag)) for flag in (False, True)]
            natural, scaled = natural + own[0], scaled + own[1]
            yield [judge.kind.name, *summary(own[0]), *summary(own[1])]
        yield [f"all {len(natural)}", *summary(natural), *summary(scaled)]

    for make in fitters:
        table(f"Units, {half} half: {make.__name__}", header, rows(make))


def main() -> None:
    for half in HALVES:
        report(half)

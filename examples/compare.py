"""The step with a proved ℓ and no tuning, against rivals that are tuned on wide grids.

Each method's best cell is chosen on some starts, and scored on others. The score is the
number of gradient evaluations until f − f* ≤ 1e-5, in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import statsmodels.api as sm

import optax_ell as oe
from examples.common import barrier, poisson_ell, poisson_loss, save, two_exponentials

GAP, MAX_STEPS = 1e-5, 2000
NUM_STARTS, TUNING, SCORING = 11, np.s_[::2], np.s_[1::2]
# Every problem gets the same grids, and each has 441 cells.
PLANE = {"rate": np.geomspace(1e-6, 1e4, 21), "c": np.geomspace(1e-5, 1e5, 21)}
RATES = {"rate": np.geomspace(1e-6, 1e4, 441)}
FACTORS = {"factor": np.geomspace(1e-2, 1e2, 441)}


class Problem(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    minimum: float
    ell: oe.Power  # Proved in docs/choosing.md.
    starts: np.ndarray


def problems() -> dict[str, Problem]:
    rng, count = np.random.default_rng(0), NUM_STARTS
    spread = lambda low, high: np.geomspace(low, high, count)
    ways = rng.normal(size=(count, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)

    table = sm.datasets.cpunish.load_pandas()
    x, y = table.exog.to_numpy(), table.endog.to_numpy(float)
    data = sm.add_constant((x - x.mean(0)) / x.std(0)), y
    fit, ell = sm.Poisson(y, data[0]).fit(disp=False).params, poisson_ell(data)
    poisson = lambda beta: poisson_loss(beta, data)
    return {
        "log barrier": Problem(
            barrier, barrier(0.05), oe.Power(800, 2, 2), spread(1e-7, 1e-2)
        ),
        "eˣ + e¹⁻ˣ": Problem(
            two_exponentials, two_exponentials(0.5), oe.Power(3.3, 1, 1), spread(3, 30)
        ),
        "‖x‖⁴": Problem(
            lambda x: jnp.sum(x**2) ** 2,
            0.0,
            oe.Power(1e-6, 12 / 4 ** (2 / 3), 2 / 3),
            spread(1, 100)[:, None] * ways,
        ),
        "Poisson": Problem(
            poisson, poisson(fit), oe.Power(ell.l0, ell.l1, 1), rng.normal(size=(count, 7))
        ),
    }


def methods(problem: Problem) -> dict[str, tuple[Callable[..., Any], dict[str, Any]]]:
    """Each method's optimizer as a function of its settings, and their grid."""
    rho, f_star = problem.ell.rho, problem.minimum
    # In each plane, a gradient well below c is multiplied by `rate`.
    tuned = lambda rate, c: oe.ell_gd(oe.Power(1 / rate, 1 / rate / c**rho, rho))
    clipped = lambda rate, c: optax.chain(optax.clip_by_global_norm(c), optax.sgd(rate))

    def normalized(rate: jax.Array, c: jax.Array) -> optax.GradientTransformation:
        """With the offset c of Zhang et al. (2020). Without one it would never settle."""
        return optax.stateless(lambda g, _: -rate * c * g / (c + optax.tree.norm(g)))

    return {
        "proved ℓ": (lambda: oe.ell_gd(problem.ell), {}),
        "learned ℓ": (oe.adaptive_ell_gd, {}),
        "tuned ℓ": (tuned, PLANE),
        "clipping": (clipped, PLANE),
        "normalized": (normalized, PLANE),
        "Polyak": (lambda factor: optax.polyak_sgd(np.inf, factor, f_star), FACTORS),
        "fixed rate": (lambda rate: optax.sgd(rate), RATES),
    }


def descend(problem: Problem, make: Any, start: jax.Array, **settings: Any) -> oe.Result:
    # A step costs one evaluation, or one for each trial of its line search.
    cost = lambda it: getattr(it.opt_state, "num_trials", jnp.minimum(it.num_steps, 1))
    stop = lambda it: it.value - problem.minimum <= GAP
    options = dict(max_steps=MAX_STEPS, tol=0.0, stop=stop, record=cost)
    return oe.minimize(problem.fun, start, make(**settings), **options)


def steps(result: oe.Result) -> np.ndarray:
    """The steps, or ∞ in a cell that does not arrive from every start."""
    arrives = np.all(result.status == oe.Status.STOPPED, axis=-1, keepdims=True)
    return np.where(arrives, result.num_steps, np.inf)


def score(run: Any, starts: np.ndarray, **best: Any) -> np.ndarray:
    """The evaluations from each start, or ∞."""
    data = oe.sweep(partial(run, **best), dict(start=starts)).to_xarray()
    cost = data.record.where(data.record_step <= data.num_steps).sum("record_step")
    return (1 + cost).where(data.status == "STOPPED", np.inf).values


@jax.enable_x64(True)
def main() -> dict[tuple[str, str], tuple[np.ndarray, float, bool]]:
    every, scores = problems(), {}
    size = (11, 3.2 * len(every))
    _, axes = plt.subplots(len(every), 3, figsize=size, layout="constrained", squeeze=False)
    for row, (name, problem) in zip(axes, every.items(), strict=True):
        planes = {}
        for method, (make, grid) in methods(problem).items():
            run, best, share = partial(descend, problem, make), {}, 1.0
            if grid:
                study = oe.sweep(run, grid | dict(start=problem.starts[TUNING]))
                if not (share := np.isfinite(steps(study.result)).mean()):
                    print(f"{name}, {method}: no cell arrives from every start")
                    continue
                best = study.best(*grid, score=steps)
                planes |= {f"{name}: {method}": study} if grid is PLANE else {}
            cost = score(run, problem.starts[SCORING], **best)
            on_edge = any(x in grid[axis][[0, -1]] for axis, x in best.items())
            scores[name, method] = cost, share, on_edge
            print(f"{name}, {method}: {np.median(cost)} of {cost}; {share:.0%} of cells")
            print(f"  at {best}" + ", on the grid's edge" * on_edge, flush=True)
        oe.plot.sweep(planes, "rate", "c", color=steps, ax=row)
        row[-1].images[0].colorbar.set_label("steps, median over the tuning starts")
    save(axes[0, 0], "compare.png")
    return scores


if __name__ == "__main__":
    main()

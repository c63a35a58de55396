"""The race: evaluations and wall time until f − f* ≤ 1e-6·max(1, |f*|), in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from benchmarks.problems import Problem, held_out_problems, main_problems

CAP = 5000
RATES = np.geomspace(1e-6, 10, 15)


def adgd(first_rate: float) -> optax.GradientTransformation:
    """Malitsky and Mishchenko, Adaptive Gradient Descent without Descent, ICML 2020."""

    def init(x: jax.Array) -> Any:
        return x, jnp.zeros_like(x), jnp.zeros(()), jnp.full((), np.inf)

    def update(grad: jax.Array, state: Any, x: jax.Array) -> Any:
        old_x, old_grad, old_rate, growth = state
        local = jnp.linalg.norm(x - old_x) / jnp.linalg.norm(grad - old_grad) / 2
        rate = jnp.minimum(jnp.sqrt(1 + growth) * old_rate, local)
        rate = jnp.where(old_rate == 0, first_rate, rate)
        return -rate * grad, (x, grad, rate, rate / old_rate)

    return optax.GradientTransformation(init, update)


class Entrant(NamedTuple):
    make: Callable[[Any], optax.GradientTransformation]
    settings: Any = (0.0,)  # The best of these counts; trying them is not charged.
    trials: str | None = None  # The state field that counts a line search's evaluations.


def nesterov(rate: float) -> optax.GradientTransformation:
    return optax.sgd(rate, momentum=0.9, nesterov=True)


def clipped(rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), nesterov(rate))


TUNED = {"SGD": optax.sgd, "Nesterov": nesterov, "Adam": optax.adam, "clipped": clipped}


def entrants(minimum: float) -> dict[str, Entrant]:
    ours = lambda optimizer: Entrant(lambda _: optimizer, trials="num_trials")
    theirs = lambda optimizer: Entrant(lambda _: optimizer, trials="num_linesearch_steps")
    return {
        "ell_lbfgs": ours(oe.ell_lbfgs()),
        "ell_lbfgs, ρ = 0": ours(oe.ell_lbfgs(learn_exponent=False)),
        "adaptive_ell_gd": ours(oe.adaptive_ell_gd()),
        "adaptive_ell_gd, ρ = 0": ours(oe.adaptive_ell_gd(learn_exponent=False)),
        "L-BFGS, 20 pairs": theirs(optax.lbfgs(memory_size=20)),
        "L-BFGS": theirs(optax.lbfgs()),
        **{name: Entrant(make, RATES) for name, make in TUNED.items()},
        "Polyak": Entrant(lambda cap: optax.polyak_sgd(cap, f_min=minimum), (1.0, np.inf)),
        "AdGD": Entrant(adgd, (1e-10, 1e-20, 1e-30)),
    }


def runner(problem: Problem, entrant: Entrant) -> Callable[[Any, jax.Array], jax.Array]:
    """Maps a setting and a start to the evaluations needed, or to inf."""
    evaluate = jax.value_and_grad(problem.fun)

    @jax.jit
    def run(setting: Any, start: jax.Array) -> jax.Array:
        optimizer = optax.with_extra_args_support(entrant.make(setting))

        def unfinished(carry: Any) -> jax.Array:
            _, _, value, _, count = carry
            return (value > problem.target) & (value < np.inf) & (count < CAP)

        def step(carry: Any) -> Any:
            x, state, value, grad, count = carry
            update, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=problem.fun
            )
            if entrant.trials is None:
                return x + update, state, *evaluate(x + update), count + 1
            value, grad, trials = (
                optax.tree.get(state, name) for name in ("value", "grad", entrant.trials)
            )
            return x + update, state, value, grad, count + jnp.maximum(trials, 1)

        first = start, optimizer.init(start), *evaluate(start), 1
        _, _, value, _, count = jax.lax.while_loop(unfinished, step, first)
        return jnp.where((value <= problem.target) & (count <= CAP), count, np.inf)

    return run


def contest(problem: Problem) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Each entrant's evaluations and, if it finished, its times."""
    counts, calls, start = {}, {}, jnp.asarray(problem.start)
    for name, entrant in entrants(problem.minimum).items():
        run = runner(problem, entrant)
        results = [float(run(setting, start)) for setting in entrant.settings]
        counts[name], best = min(results), entrant.settings[np.argmin(results)]
        if counts[name] < np.inf:
            calls[name] = lambda run=run, best=best: run(best, start)
    return counts, timings(calls, rounds=9)


def report(title: str, results: dict[str, Any]) -> None:
    names = list(entrants(0))
    show = lambda count: f"{count:,.0f}" if count < np.inf else "–"
    table(
        f"{title}: evaluations",
        ["Problem", *names],
        ([name, *map(show, counts.values())] for name, (counts, _) in results.items()),
    )
    table(
        f"{title}: wall time",
        ["Problem", *names],
        (
            [name, *(duration(times[n]) if n in times else "–" for n in names)]
            for name, (_, times) in results.items()
        ),
    )


def summarize(title: str, results: dict[str, Any]) -> None:
    counts, times = zip(*results.values(), strict=True)

    def means(name: str) -> list[Any]:
        over = lambda peers: [
            min(c[name], CAP) / min(CAP, *(c[p] for p in peers)) for c in counts
        ]
        both = [t for t in times if name in t and "L-BFGS" in t]
        speed = gmean([ratio(t, name, "L-BFGS") for t in both])
        ratios = over(["L-BFGS"])
        return [name, f"{gmean(over(TUNED)):.3f}", gmean(ratios), max(ratios), speed]

    header = ["evaluations / best tuned peer", "/ L-BFGS", "worst", "time / L-BFGS"]
    table(f"{title}: geometric means", ["", *header], map(means, list(entrants(0))[:5]))


def main() -> None:
    with jax.enable_x64(True):
        design = {problem.name: contest(problem) for problem in main_problems()}
        held_out = {problem.name: contest(problem) for problem in held_out_problems()}
    report("All sixteen", design | held_out)
    summarize("Design problems", design)
    summarize("Held-out problems", held_out)
    summarize("All sixteen", design | held_out)

"""`ell_adam` against tuned Adam and the optimizers that need no tuning."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import median_abs_deviation, rankdata

import optax_ell as oe
from benchmarks.held_out import held_out_tasks
from benchmarks.measure import table
from benchmarks.steep_starts import steep_tasks
from benchmarks.tasks import Task, design_tasks

SEEDS, MORE_SEEDS = 5, 20
FRESH = 1000  # The first seed of the held-out tasks.
RATES = 10 ** np.arange(-3.5, 0.1, 0.5)
PEERS: dict[str, Callable[[optax.Schedule, Task], Any]] = {
    "Prodigy": lambda decay, _: optax.contrib.prodigy(decay),
    "DoG": lambda decay, _: optax.contrib.dog(decay),
    "Mechanic": lambda decay, _: optax.contrib.mechanize(optax.adam(decay)),
    "D-Adaptation": lambda decay, _: optax.contrib.dadapt_adamw(decay),
    "MoMo-Adam": lambda decay, task: optax.contrib.momo_adam(
        lambda count: 1e-2 * decay(count), lower_bound=task.floor
    ),
}


def trainer(
    task: Task, make: Callable[..., Any], first_seed: int = 0
) -> Callable[..., np.ndarray]:
    """`train(seeds, steps, *options)`: final losses of `make(decay, *options)`."""

    def run(data: Any, seed: jax.Array, steps: jax.Array, *options: Any) -> jax.Array:
        decay = lambda count: (1 + jnp.cos(jnp.pi * count / steps)) / 2
        optimizer = optax.with_extra_args_support(make(decay, *options))
        init_key, key = jax.random.split(jax.random.key(seed))
        size = len(jax.tree.leaves(data)[0])

        def step(count: jax.Array, carry: Any) -> Any:
            params, state = carry
            rows_key, loss_key = jax.random.split(jax.random.fold_in(key, count))
            rows = jax.random.randint(rows_key, (task.batch_size,), 0, size)
            batch = jax.tree.map(lambda x: x[rows], data)
            loss = lambda params: task.loss(params, batch, loss_key)
            value, grad = jax.value_and_grad(loss)(params)
            updates, state = optimizer.update(
                grad, state, params, value=value, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        start = task.init(init_key)
        params, _ = jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))
        keys = jax.random.split(jax.random.key(0), task.draws)
        return jax.lax.map(lambda key: task.loss(params, data, key), keys).mean()

    compiled, data = jax.jit(run), jax.tree.map(jnp.asarray, task.data)

    def train(seeds: int, steps: int, *options: Any) -> np.ndarray:
        runs = [compiled(data, first_seed + s, steps, *options) for s in range(seeds)]
        losses = np.array(runs, float)
        return np.where(np.isfinite(losses), losses, np.inf)

    return train


def adam(decay: optax.Schedule, rate: Any, clip: Any) -> optax.GradientTransformation:
    clipping = optax.conditionally_transform(
        optax.clip_by_global_norm(1.0), lambda _: jnp.asarray(clip)
    )
    return optax.chain(clipping, optax.adam(lambda count: rate * decay(count)))


def peers(task: Task, first_seed: int) -> dict[str, np.ndarray]:
    """Each peer's final loss on each seed. Adam is tuned on these very seeds."""
    train = trainer(task, adam, first_seed)
    grid = list(itertools.product(RATES, (False, True)))
    tuned = lambda steps: min((train(SEEDS, steps, *x) for x in grid), key=np.median)
    losses = {"Adam": tuned(task.steps), "Adam, half": tuned(task.steps // 2)}
    for name, make in PEERS.items():
        train = trainer(task, lambda d, make=make: make(d, task), first_seed)
        losses[name] = train(SEEDS, task.steps)
    return losses


def verdict(ours: np.ndarray, theirs: np.ndarray) -> str:
    """A tie if the medians differ by no more than the sum of the median deviations."""
    gap = np.median(ours) - np.median(theirs)
    if np.isfinite(gap) and abs(gap) <= median_abs_deviation(ours) + median_abs_deviation(
        theirs
    ):
        return "tie"
    return "better" if gap < 0 else "worse"


def number(x: float) -> str:
    return f"{x:.0f}" if 1e3 <= abs(x) < 1e5 else f"{x:.4g}"


def with_noise(losses: np.ndarray) -> str:
    return f"{number(np.median(losses))} ± {float(f'{median_abs_deviation(losses):.1g}'):g}"


def report(title: str, tasks: list[Task], first_seed: int) -> None:
    adam_rows, peer_rows, ranks, matches = [], [], [], []
    untuned = ["`ell_adam`", *PEERS]
    for task in tasks:
        many = trainer(task, oe.ell_adam, first_seed)(MORE_SEEDS, task.steps)
        others = peers(task, first_seed)
        ours, best = many[:SEEDS], np.median(others["Adam"])
        against = [
            f"{with_noise(others[name])} ({verdict(ours, others[name])})"
            for name in ("Adam, half", "Adam")
        ]
        blow_ups = int(np.sum(many > best + max(1, abs(best)) / 2))
        adam_rows.append(
            [task.name, with_noise(ours), *against, number(max(many)), blow_ups]
        )
        entrants = [ours, *(others[name] for name in PEERS)]
        medians = [np.median(x) for x in entrants]
        peer_rows.append([task.name, *map(number, medians)])
        ranks.append(rankdata(medians))
        adams = others["Adam"], others["Adam, half"]
        matches.append([[verdict(x, y) != "worse" for y in adams] for x in entrants])
    header = ["Adam, half the steps", "Adam", f"Worst of {MORE_SEEDS}", "Blow-ups"]
    table(f"{title}, against tuned Adam", ["Task", "`ell_adam`", *header], adam_rows)
    table(f"{title}, against untuned peers", ["Task", *untuned], peer_rows)
    header = ["Optimizer", "Mean rank", "Ties or beats Adam", "Adam, half the steps"]
    summary = zip(untuned, np.mean(ranks, axis=0), *np.sum(matches, axis=0).T, strict=True)
    table(f"{title}, in summary", header, summary)


def main() -> None:
    report("Design tasks", design_tasks(), 0)
    report("Steep starts", steep_tasks(), 0)
    report("Held-out tasks", held_out_tasks(), FRESH)

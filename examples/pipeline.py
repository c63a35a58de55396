"""Clipping against the ℓ step in its place, before momentum and before AdamW.

A Flax recurrent network is trained over a grid of rates and clips, with several seeds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import optax_ell as oe
from examples.common import Data, final_loss, save

Factory = Callable[[Any], optax.GradientTransformation]

# The one line that differs. With c = ∞, both pass every gradient unchanged.
FIRST: dict[str, Factory] = {
    "clipping": lambda c: optax.clip_by_global_norm(c),
    "ℓ step": lambda c: oe.scale_by_ell_smoothness(oe.Affine(1, jnp.log(2) / c)),
}
REST: dict[str, Factory] = {
    "momentum": lambda schedule: optax.sgd(schedule, momentum=0.9),
    "AdamW": lambda schedule: optax.adamw(schedule, weight_decay=0.01),
}
# Rates and clips. The last rate is far too large, and AdamW hardly feels the clip.
GRIDS = {
    "momentum": ([0.01, 0.03, 0.1, 0.3, 1, 10], [0.03, 0.1, 0.3, 1, 3, np.inf]),
    "AdamW": ([0.01, 0.02, 0.04, 0.1, 1], [0.003, 0.03, 0.3, 3, np.inf]),
}
SEEDS, STEPS = np.arange(5), 300


class Reader(nnx.Module):
    """Names a digit after reading it a row at a time."""

    def __init__(self, seed: Any) -> None:
        rngs = nnx.Rngs(seed)
        self.cell = nnx.SimpleCell(8, 24, rngs=rngs)
        self.head = nnx.Linear(24, 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        pieces = images.reshape(-1, 8, 8).swapaxes(0, 1)
        hidden, _ = jax.lax.scan(self.cell, jnp.zeros((len(images), 24)), pieces)
        return self.head(hidden)


GRAPH = nnx.graphdef(Reader(0))


def loss(params: nnx.State, batch: Data) -> jax.Array:
    logits = nnx.merge(GRAPH, params)(batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def digits() -> Data:
    images, labels = load_digits(return_X_y=True)
    return jnp.asarray(images / 16), jnp.asarray(labels)


def sweep(first: str, rest: str) -> oe.Sweep:
    data = digits()

    def train(rate: jax.Array, c: jax.Array, seed: jax.Array) -> oe.Result:
        schedule = optax.cosine_decay_schedule(rate, STEPS)
        start_key, key = jax.random.split(jax.random.key(seed))
        return oe.minimize_stochastic(
            loss,
            nnx.state(Reader(start_key)),
            optax.chain(FIRST[first](c), REST[rest](schedule)),
            data,
            key=key,
            batch_size=16,
            max_steps=STEPS,
            record=lambda it: loss(it.params, data),
            record_every=STEPS // 5,
        )

    rates, clips = GRIDS[rest]
    return oe.sweep(train, dict(rate=rates, c=clips, seed=SEEDS))


def report(rest: str, studies: dict[str, oe.Sweep]) -> None:
    rates, clips = GRIDS[rest]
    spread = lambda x: f"{np.median(x):.3f} ({x.min():.3f} to {x.max():.3f})"
    print(f"Before {rest}: the median final loss, and its range over {len(SEEDS)} seeds")
    bests = {}
    for first, study in studies.items():
        best = study.best("rate", "c", score=final_loss)
        bests[first] = final_loss(study.sel(**best).result)
        on_edge = best["rate"] in (rates[0], rates[-1]) or best["c"] == clips[0]
        where = f"{best}" + ", on the grid's edge" * on_edge
        print(f"  {first:9} at its best  {spread(bests[first])} at {where}")
        far = {"rate": rates[-1], "c": clips[-2]}
        print(
            f"  {'':9} far too long {spread(final_loss(study.sel(**far).result))} at {far}"
        )
    winner, loser = sorted(bests, key=lambda first: np.median(bests[first]))
    if bests[winner].max() < bests[loser].min():
        print(f"  Every seed of {winner} beats every seed of {loser}.")
    else:
        print("  A tie: at their best, the ranges of the seeds overlap.")


def draw(rest: str, studies: dict[str, oe.Sweep], axes: Any) -> None:
    named = {f"{first}, then {rest}": study for first, study in studies.items()}
    oe.plot.sweep(named, "rate", "c", color=final_loss, ax=axes[:2])
    axes[1].images[0].set_clim(0.1, np.log(10))  # In both rows. Guessing gives ln 10.
    axes[1].images[0].colorbar.set_label("final loss")
    best = lambda study: study.sel(**study.best("rate", "c", score=final_loss)).result
    bests = {first: best(study) for first, study in studies.items()}
    oe.plot.convergence(bests, records=True, band=True, ax=axes[2])
    axes[2].set(title=f"The best cells, {rest}", ylabel="loss on all rows")


def main() -> dict[str, dict[str, oe.Sweep]]:
    study = {rest: {first: sweep(first, rest) for first in FIRST} for rest in GRIDS}
    _, axes = plt.subplots(2, 3, figsize=(12, 8), layout="constrained")
    for row, (rest, results) in enumerate(study.items()):
        report(rest, results)
        draw(rest, results, axes[row])
    save(axes[0, 0], "pipeline.png")
    return study


if __name__ == "__main__":
    main()

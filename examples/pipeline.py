"""A Flax recurrent network, trained over a grid of ℓ and the same grid of clipped SGD."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from matplotlib.colors import LogNorm
from sklearn.datasets import load_digits

import optax_ell as oe
from examples.common import Data, save

RATES = np.array([0.01, 0.03, 0.1, 0.3, 1.0])
CLIPS = np.array([0.1, 0.3, 1.0, 3.0, 10.0])
SEEDS, STEPS = np.arange(3), 500


class Reader(nnx.Module):
    """Names a digit after reading it four pixels at a time."""

    def __init__(self, seed: Any) -> None:
        rngs = nnx.Rngs(seed)
        self.cell = nnx.SimpleCell(4, 24, rngs=rngs)
        self.head = nnx.Linear(24, 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        pieces = images.reshape(-1, 16, 4).swapaxes(0, 1)
        hidden, _ = jax.lax.scan(self.cell, jnp.zeros((len(images), 24)), pieces)
        return self.head(hidden)


GRAPH = nnx.graphdef(Reader(0))


def loss(params: nnx.State, batch: Data) -> jax.Array:
    logits = nnx.merge(GRAPH, params)(batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def clipped_step(rate: jax.Array, clip: jax.Array) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(clip), optax.scale(rate))


def ell_step(rate: jax.Array, clip: jax.Array) -> optax.GradientTransformation:
    """The same rate for small gradients, and the same longest step."""
    return oe.scale_by_ell_smoothness(oe.Affine(1 / rate, jnp.log(2) / (rate * clip)))


def set_out(seed: jax.Array) -> tuple[nnx.State, jax.Array]:
    """The first parameters, and a key for the batches."""
    start_key, key = jax.random.split(jax.random.key(seed))
    return nnx.state(Reader(start_key)), key


def train(step: optax.GradientTransformation, seed: jax.Array, data: Data) -> jax.Array:
    """The loss on all rows after training with `step`, momentum and a schedule."""
    optimizer = optax.chain(
        step,  # It reads the gradient's norm, so it goes first.
        optax.trace(0.9),
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(1.0, STEPS)),
    )
    start, key = set_out(seed)
    result = oe.minimize_stochastic(
        loss, start, optimizer, data, key=key, batch_size=32, max_steps=STEPS
    )
    return loss(result.params, data)


def sweep(make_step: Any, data: Data) -> np.ndarray:
    """The final losses, with an axis each for the rate, the clip and the seed."""
    grid = np.meshgrid(RATES, CLIPS, SEEDS, indexing="ij")
    run = lambda rate, clip, seed: train(make_step(rate, clip), seed, data)
    losses = jax.jit(jax.vmap(run))(*(axis.ravel() for axis in grid))
    return np.reshape(losses, grid[0].shape)


def untuned(data: Data) -> np.ndarray:
    """The final loss of each seed, with an ℓ that is estimated at its start."""

    def run(seed: jax.Array) -> jax.Array:
        start, key = set_out(seed)
        sample = jax.tree.map(lambda x: x[:128], data)
        ell = oe.estimate_ell(loss, start, key=key, args=(sample,))
        return train(oe.scale_by_ell_smoothness(ell), seed, data)

    return np.asarray(jax.lax.map(run, SEEDS))


def draw(grids: dict[str, np.ndarray]) -> None:
    _, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained", sharey=True)
    colours = LogNorm(np.nanmin([*grids.values()]), np.log(10))  # Guessing gives ln 10.
    for ax, (name, losses) in zip(axes, grids.items(), strict=True):
        ax.imshow(losses, "Blues_r", colours, aspect="auto", origin="lower", alpha=0.6)
        for (row, column), value in np.ndenumerate(losses):
            ax.text(column, row, f"{value:.2g}", ha="center", va="center")
        ax.set_xticks(range(len(CLIPS)), CLIPS)
        ax.set(title=f"Final loss, {name}", xlabel="clip c")
    axes[0].set_yticks(range(len(RATES)), RATES)
    axes[0].set_ylabel("rate η")
    save(axes[0], "pipeline.png")


def main() -> dict[str, np.ndarray]:
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16), jnp.asarray(labels)
    grids = {"ℓ step": sweep(ell_step, data), "clipped SGD": sweep(clipped_step, data)}
    medians = {name: np.median(losses, axis=2) for name, losses in grids.items()}
    for name, median in medians.items():
        row, column = np.unravel_index(np.nanargmin(median), median.shape)
        best = grids[name][row, column]
        print(f"{name}, at its best η = {RATES[row]} and c = {CLIPS[column]}: {best}")
    print(f"ℓ step, with an ℓ from `estimate_ell`: {untuned(data)}")
    draw(medians)
    return medians


if __name__ == "__main__":
    main()

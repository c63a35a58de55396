"""A Flax network on `digits`: `ell_adam` as it comes, against Adam at its best rate."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import optax_ell as oe
from examples.common import Data, save

BATCH_SIZE = 64
RATES = 10 ** np.arange(-3.5, 0.1, 0.5)


def loss(model: nnx.Module, batch: Data) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1]).mean()


@nnx.jit
def train_step(model: nnx.Module, optimizer: nnx.Optimizer, batch: Data) -> Any:
    # On a copy, so that probes leave dropout's keys and batch statistics alone.
    graph, _, rest = nnx.split(nnx.clone(model), nnx.Param, ...)
    value_fn = lambda params: loss(nnx.merge(graph, params, rest, copy=True), batch)
    value, grad = nnx.value_and_grad(loss)(model, batch)
    optimizer.update(model, grad, value=value, value_fn=value_fn)
    return optax.tree.get(nnx.as_pure(optimizer.opt_state), "ell_rate")


def train(transform: Any, data: Data, seed: int, steps: int) -> tuple[nnx.Module, Any]:
    """The trained model, and the rate learned at each step if there is one."""
    rngs = nnx.Rngs(seed)
    layers = nnx.Linear(64, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 10, rngs=rngs)
    model = nnx.Sequential(*layers)
    optimizer = nnx.Optimizer(model, transform, wrt=nnx.Param)
    batches = np.random.default_rng(seed).integers(len(data[1]), size=(steps, BATCH_SIZE))
    rates = [train_step(model, optimizer, (data[0][i], data[1][i])) for i in batches]
    return model, rates


def main(steps: int = 1000, num_seeds: int = 5, rates: Any = RATES) -> dict[str, Any]:
    images, labels = load_digits(return_X_y=True)
    x, x_test, y, y_test = train_test_split(images / 16, labels, random_state=0)
    x, x_tune, y, y_tune = train_test_split(x, y, test_size=0.2, random_state=0)

    decay = lambda peak: optax.cosine_decay_schedule(peak, steps)
    adams = {float(rate): optax.adam(decay(rate)) for rate in rates}
    tuning_loss = lambda r: loss(train(adams[r], (x, y), 0, steps)[0], (x_tune, y_tune))
    best = min(adams, key=tuning_loss)

    def score(model: nnx.Module) -> list[Any]:
        accuracy = jnp.mean(model(x_test).argmax(axis=1) == y_test)
        return [loss(model, (x, y)), loss(model, (x_test, y_test)), 100 * accuracy]

    print("\n| Optimizer | Training loss | Test loss | Test accuracy, % |")
    print("| --- | --- | --- | --- |")
    entrants = {"ell_adam": oe.ell_adam(decay(1.0)), f"Adam at {best:.2g}": adams[best]}
    scores, runs = {}, {}
    for name, transform in entrants.items():
        runs[name] = [train(transform, (x, y), s + 1, steps) for s in range(num_seeds)]
        scores[name] = np.array([score(model) for model, _ in runs[name]])
        cells = (f"{x.mean():.3g} ± {x.std():.1g}" for x in scores[name].T)
        print(f"| {name} | {' | '.join(cells)} |")

    _, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    lines = ax.semilogy(np.transpose([rates for _, rates in runs["ell_adam"]]), "C0", lw=1)
    tuned = ax.axhline(best, color="C1", linestyle="--")
    ax.legend([lines[0], tuned], ["ell_rate, a line per seed", "Adam's best rate"])
    ax.set(xlabel="step", ylabel="rate before the schedule")
    save(ax, "digits.png")
    return scores


if __name__ == "__main__":
    main()

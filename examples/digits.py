"""A small network on `digits`: measure ℓ, train with it, and compare with tuned peers."""

from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import optax_ell as oe
from examples.common import Data, save

MODEL = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(10)])
BATCH_SIZE = 64
MOMENTUM = 0.9
RATES = 10 ** np.arange(-3, 0.6, 0.5)


def loss(params: Any, batch: Data) -> jax.Array:
    logits = MODEL.apply(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def accuracy(params: Any, data: Data) -> jax.Array:
    return jnp.mean(MODEL.apply(params, data[0]).argmax(axis=1) == data[1])


def train(optimizer: Any, data: Data, seed: Any, steps: int, **options: Any) -> oe.Result:
    init_key, key = jax.random.split(jax.random.key(seed))
    params = MODEL.init(init_key, data[0][:1])
    options |= {"key": key, "batch_size": BATCH_SIZE, "max_steps": steps, "shuffle": True}
    return oe.minimize_stochastic(loss, params, optimizer, data, **options)


def measure_ell(data: Data) -> oe.Power:
    """Fits ℓ to mini-batch curvature along a short pilot run with Adam."""

    def measure(it: oe.Iterate) -> tuple[jax.Array, jax.Array]:
        rows_key, key = jax.random.split(jax.random.key(it.num_steps))
        batch = tuple(jax.random.choice(rows_key, x, (BATCH_SIZE,)) for x in data)
        return oe.measure_curvature(loss, it.params, key=key, args=(batch,))

    pilot = train(optax.adam(1e-2), data, 100, 400, record=measure, record_every=4)
    ell = oe.fit_ell(*pilot.trace.records)
    print(f"\nMeasured ℓ(s) = {ell.l0:.2g} + {ell.l1:.2g}·s^{ell.rho:.2f}")
    save(oe.plot.curvature(*pilot.trace.records, ell), "digits.png")
    return ell


def main(steps: int = 1000, num_seeds: int = 8, rates: Any = RATES) -> dict[str, Any]:
    images, labels = load_digits(return_X_y=True)
    x, x_test, y, y_test = train_test_split(images / 16, labels, random_state=0)
    x, x_tune, y, y_tune = train_test_split(x, y, test_size=0.2, random_state=0)
    ell = measure_ell((x, y))

    def contest(make: Callable[[Any], Any], rates: Sequence[float]) -> tuple[float, Any]:
        """The rate with the lowest tuning loss on seed 0, and its scores on other seeds."""

        @jax.jit
        def run(rate: float, seed: int) -> jax.Array:
            params, test = train(make(rate), (x, y), seed, steps).params, (x_test, y_test)
            losses = [loss(params, data) for data in ((x_tune, y_tune), (x, y), test)]
            return jnp.array([*losses, 100 * accuracy(params, test)])

        best = min(map(float, rates), key=lambda rate: run(rate, 0)[0])
        return best, np.array([run(best, seed + 1)[1:] for seed in range(num_seeds)])

    ours = optax.chain(oe.scale_by_ell_smoothness(ell), optax.sgd(1.0, MOMENTUM))
    clipped = lambda r: optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(r, MOMENTUM))
    results = {
        "ℓ step with momentum, untuned": contest(lambda _: ours, [1.0]),
        "clipped SGD with momentum": contest(clipped, rates),
        "Adam": contest(optax.adam, rates),
    }
    print("\n| Optimizer | Rate | Training loss | Test loss | Test accuracy, % |")
    print("| --- | --- | --- | --- | --- |")
    for name, (rate, scores) in results.items():
        cells = (f"{x.mean():.3g} ± {x.std():.1g}" for x in scores.T)
        print(f"| {name} | {rate:.2g} | {' | '.join(cells)} |")
    return results


if __name__ == "__main__":
    main()

"""Whether a stochastic run's message says that its loss has risen, and only then.

The judge is the loss on all rows. A run blew up if that grew tenfold and stayed finite,
and is healthy if it grew by at most a tenth.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_ell as oe
from benchmarks.measure import table

BATCH_SIZES, ROWS, STEPS = (1, 4, 8, 32), 1000, 300
Loss = Callable[[jax.Array, Any], jax.Array]


def problems() -> dict[str, tuple[Loss, Any]]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 5)).astype("float32")
    z = x.sum(1)
    squares = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2)
    logistic = lambda w, b: optax.sigmoid_binary_cross_entropy(b[0] @ w, b[1]).mean()
    poisson = lambda w, b: jnp.mean(jnp.exp(b[0] @ w / 4) - b[1] * (b[0] @ w / 4)) + 1
    targets = {
        "least squares": (squares, z + rng.normal(size=ROWS)),
        "heavy tails": (squares, z + rng.standard_t(2.5, ROWS)),
        "logistic": (logistic, z + rng.logistic(size=ROWS) > 0),
        "Poisson": (poisson, rng.poisson(np.exp(z / 4))),
    }
    return {name: (loss, (x, np.float32(y))) for name, (loss, y) in targets.items()}


def judge(loss: Loss, data: Any, batch_size: int, seeds: int = 25) -> np.ndarray:
    """The misses, the blow-ups, the false alarms and the healthy runs."""

    def run(rate: jax.Array, start: jax.Array, seed: jax.Array) -> Any:
        # Each step is at most 10·rate long, so a blow-up stays finite.
        optimizer = oe.ell_gd(oe.Affine(1 / rate, np.log(2) / (10 * rate)))
        options = dict(key=jax.random.key(seed), batch_size=batch_size, max_steps=STEPS)
        result = oe.minimize_stochastic(
            loss, jnp.full(5, start), optimizer, data, **options
        )
        return result, loss(result.params, data) / loss(jnp.full(5, start), data)

    # The second start is the true coefficient, from which a run can only rise.
    grid = np.meshgrid(np.geomspace(1e-3, 30, 10), [0.0, 1.0], range(seeds))
    result, growth = jax.device_get(jax.jit(jax.vmap(run))(*map(np.ravel, grid)))
    said = np.array(["has risen" in result[i].message for i in range(len(growth))])
    finite = result.status != oe.Status.NON_FINITE
    blown, healthy = finite & (growth > 10), finite & (growth <= 1.1)
    return np.sum([blown & ~said, blown, healthy & said, healthy], axis=1)


def main() -> None:
    counts = {
        name: np.array([judge(*problem, size) for size in BATCH_SIZES])
        for name, problem in problems().items()
    }
    counts["all"] = sum(counts.values())
    rows = (
        [name, *("{} of {}; {} of {}".format(*x) for x in by_size)]
        for name, by_size in counts.items()
    )
    title = "Missed blow-ups; false alarms, by batch size"
    table(title, ["Loss", *map(str, BATCH_SIZES)], rows)

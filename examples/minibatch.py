"""A study of `ell_sgd`, the paper's Algorithm 2, on a Poisson regression of real data.

It sweeps a grid of ℓ with seeds, picks the best by the loss on all rows, and shows the
noise floor of that ℓ fall as the batch grows.
"""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import optax_ell as oe
from examples.common import Data, best_cell, doctor_visits, final_losses, poisson_loss, save

L0 = np.array([3.0, 10.0, 30.0, 100.0, 300.0])
L1 = np.array([0.0, 0.01, 0.1, 1.0, 10.0])
NUM_SEEDS = 4


def over_seeds(ell: oe.Affine, data: Data, batch_size: int, max_steps: int) -> oe.Result:
    def run(key: jax.Array) -> oe.Result:
        return oe.minimize_stochastic(
            poisson_loss,
            np.ones(10),  # A steep start, where a constant step fails.
            oe.ell_sgd(ell, ratio=2.0),  # Or r would be 1 at l1 = 0, and 2 elsewhere.
            data,
            key=key,
            batch_size=batch_size,
            max_steps=max_steps,
            record=lambda it: poisson_loss(it.params, data),
            record_every=50,
        )

    return jax.vmap(run)(jax.random.split(jax.random.key(0), NUM_SEEDS))


def main(
    batch_sizes: tuple[int, ...] = (16, 64, 256, 1024),
) -> tuple[oe.Result, dict[str, oe.Result]]:
    x, y = data = doctor_visits()
    f_star = float(poisson_loss(sm.Poisson(y, x).fit(disp=False).params, data))

    cell = partial(over_seeds, data=data, batch_size=64, max_steps=1000)
    result = jax.vmap(jax.vmap(cell))(oe.Affine.grid(L0, L1))
    exact = final_losses(result)
    i, j = best_cell(exact)
    best, ell = result[i, j], oe.Affine(L0[i], L1[j])
    print(result, f"The best is {ell}. Its median f − f*:", sep="\n")
    print(f"  on all rows     {np.median(best.trace.records[:, -1]) - f_star:8.4f}")
    print(f"  on a mini-batch {np.median(best.value) - f_star:8.4f}")

    runs = {f"batches of {n}": over_seeds(ell, data, n, 2000) for n in batch_sizes}
    print("Its noise floor, the median f − f* over steps 1,500 to 2,000:")
    for name, run in runs.items():
        print(f"  {name:16}{np.median(run.trace.records[:, 30:]) - f_star:8.1e}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    oe.plot.sweep(result, color=exact, minimum=f_star, l0=L0, l1=L1, ax=left)
    oe.plot.convergence(runs, records=True, minimum=f_star, band=True, ax=right)
    right.set(title=f"ℓ(s) = {L0[i]:g} + {L1[j]:g}·s", ylim=(None, 10))
    save(right, "minibatch.png")
    return result, runs


if __name__ == "__main__":
    main()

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
from examples.common import doctor_visits, final_loss, poisson_loss, save

GRID = dict(l0=[3, 10, 30, 100, 300], l1=[0, 0.01, 0.1, 1, 10])
KEYS = jax.random.split(jax.random.key(0), 4)


def main(batch_sizes: tuple[int, ...] = (16, 64, 256, 1024)) -> tuple[oe.Sweep, oe.Sweep]:
    x, y = data = doctor_visits()
    f_star = float(poisson_loss(sm.Poisson(y, x).fit(disp=False).params, data))

    def run(l0: float, l1: float, key: jax.Array, batch_size: int, steps: int) -> oe.Result:
        return oe.minimize_stochastic(
            poisson_loss,
            np.ones(10),  # A steep start, where a constant step fails.
            oe.ell_sgd(oe.Affine(l0, l1), ratio=2.0),  # Or r would be 1 at l1 = 0.
            data,
            key=key,
            batch_size=batch_size,
            max_steps=steps,
            record=lambda it: poisson_loss(it.params, data),
            record_every=50,
        )

    study = oe.sweep(partial(run, batch_size=64, steps=1000), GRID | dict(key=KEYS))
    ell = study.best("l0", "l1", score=final_loss)
    best = study.sel(**ell).result
    print(study, f"The best is {ell}. Its median f − f*:", sep="\n")
    print(f"  on all rows     {np.median(final_loss(best)) - f_star:8.4f}")
    print(f"  on a mini-batch {np.median(best.value) - f_star:8.4f}")

    axes = dict(batch_size=batch_sizes, key=KEYS)
    floors = oe.sweep(partial(run, **ell, steps=2000), axes, static=["batch_size"])
    runs = {f"batches of {n}": floors.sel(batch_size=n).result for n in batch_sizes}
    print("Its noise floor, the median f − f* over steps 1,500 to 2,000:")
    for name, result in runs.items():
        print(f"  {name:16}{np.median(result.trace.records[:, 30:]) - f_star:8.1e}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    oe.plot.sweep(study, "l0", "l1", color=final_loss, minimum=f_star, ax=left)
    oe.plot.convergence(runs, records=True, minimum=f_star, band=True, ax=right)
    right.set(title="ℓ(s) = {l0:g} + {l1:g}·s".format(**ell), ylim=(None, 10))
    save(right, "minibatch.png")
    return study, floors


if __name__ == "__main__":
    main()

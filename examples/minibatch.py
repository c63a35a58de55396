"""Mini-batch Poisson regression over many seeds, with and without the factor 1/(5r)."""

import jax
import numpy as np

import optax_ell as oe
from examples.common import doctor_visits, poisson_ell, poisson_loss


def main(num_seeds: int = 16) -> dict[str, oe.Result]:
    data = doctor_visits()
    ell = poisson_ell(data)

    def run(ratio: float, key: jax.Array) -> oe.Result:
        return oe.minimize_stochastic(
            poisson_loss,
            np.zeros(10),
            oe.ell_sgd(ell, ratio=ratio),
            data,
            key=key,
            batch_size=256,
            max_steps=3000,
            record=lambda it: poisson_loss(it.params, data),
            record_every=1000,
        )

    keys = jax.random.split(jax.random.key(0), num_seeds)
    seeds = jax.jit(jax.vmap(run, in_axes=(None, 0)))
    results = {"r = 2, as in the theorem": seeds(2.0, keys), "r = 0.2": seeds(0.2, keys)}
    print(f"Full loss every 1,000 steps, mean ± standard deviation of {num_seeds} seeds")
    for name, result in results.items():
        losses = result.trace.records.T
        print(f"{name:26}", *(f"{x.mean():7.4f} ± {x.std():.4f}" for x in losses))
    return results


if __name__ == "__main__":
    main()

"""Variational inference on a NumPyro Poisson regression, checked against NUTS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import optax_ell as oe
from examples.common import Data, doctor_visits


def model(x: jax.Array, y: jax.Array, total: int) -> None:
    beta = numpyro.sample("beta", dist.Normal().expand(x.shape[1:]).to_event())
    with numpyro.plate("rows", len(y)), numpyro.handlers.scale(scale=total / len(y)):
        numpyro.sample("visits", dist.Poisson(jnp.exp(x @ beta)), obs=y)


def fit(data: Data, key: jax.Array, steps: int = 5000) -> dict[str, Any]:
    """`SVI.run` gives its optimizer no `value_fn`, so `SVI` only supplies the start."""
    guide, elbo, total = AutoNormal(model), Trace_ELBO(), len(data[1])
    svi = SVI(model, guide, optax.identity(), elbo)
    init_key, key = jax.random.split(key)
    start = svi.optim.get_params(svi.init(init_key, *data, total).optim_state)

    def loss(params: Any, batch: Data, key: jax.Array) -> jax.Array:
        return elbo.loss(key, svi.constrain_fn(params), model, guide, *batch, total)

    optimizer = oe.ell_adam(optax.cosine_decay_schedule(1.0, steps))
    options = {"batch_size": 1024, "max_steps": steps, "shuffle": True, "has_key": True}
    result = oe.minimize_stochastic(loss, start, optimizer, data, key=key, **options)
    print(f"The loss fell from {result.trace.value[0]:.3g} to {result.value:.3g}.")
    return svi.constrain_fn(result.params)


def main(num_samples: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """The error of each mean in posterior deviations, and each scale over its ideal."""
    x, y = doctor_visits()
    data = jnp.asarray(x), jnp.asarray(y, int)
    params = fit(data, jax.random.key(0))
    mean, scale = params["beta_auto_loc"], params["beta_auto_scale"]

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=num_samples, progress_bar=False)
    mcmc.run(jax.random.key(1), *data, len(y))
    draws = np.asarray(mcmc.get_samples()["beta"])
    # At best, a mean-field guide has each coefficient's deviation given the others.
    ideal = np.diag(np.linalg.inv(np.cov(draws.T))) ** -0.5

    print("\n| Mean | NUTS | Scale | NUTS, given the others |\n| --- | --- | --- | --- |")
    for row in zip(mean, draws.mean(0), scale, ideal, strict=True):
        print("| " + " | ".join(f"{x:.4f}" for x in row) + " |")
    errors, ratios = np.abs(mean - draws.mean(0)) / draws.std(0), np.asarray(scale / ideal)
    print(f"\nThe means are within {errors.max():.2f} posterior deviations of NUTS's,")
    print(f"and the scales are {ratios.min():.2f} to {ratios.max():.2f} times the ideal.")
    return errors, ratios


if __name__ == "__main__":
    main()

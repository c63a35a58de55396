"""Tunes a ridge penalty by the gradient of the held-out loss, through the inner fit."""

import jax
import jax.numpy as jnp

import optax_ell as oe
from examples.common import Data, doctor_visits, poisson_loss


def split() -> tuple[Data, Data]:
    """So few training rows that a penalty pays."""
    x, y = doctor_visits()
    return (x[::100], y[::100]), (x[5::10], y[5::10])


def main() -> float:
    train, held_out = split()

    def held_out_loss(log_penalty: jax.Array) -> jax.Array:
        ridge = lambda beta: jnp.exp(log_penalty) * jnp.sum(beta[1:] ** 2) / 2
        loss = lambda beta: poisson_loss(beta, train) + ridge(beta)
        fit = oe.minimize(loss, jnp.zeros(10))
        return poisson_loss(fit.params, held_out)

    outer = oe.minimize(held_out_loss, -3.0, tol=1e-4)
    penalty = float(jnp.exp(outer.params))
    print(f"penalty {penalty:.3f}, after {outer.num_steps} steps")
    print(f"held-out loss {outer.trace.value[0]:.4f} → {outer.value:.4f}")
    return penalty


if __name__ == "__main__":
    main()

"""The ℓ step inside an Optax chain, in a hand-written training loop."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import optax_ell as oe
from examples.common import Data, doctor_visits, poisson_loss


def main() -> jax.Array:
    data = jax.device_put(doctor_visits())
    optimizer = optax.chain(
        optax.add_decayed_weights(1e-4),  # It is part of the gradient, so it goes first.
        oe.scale_by_ell_smoothness(oe.Affine(10.0, 2.0)),
        optax.ema(0.5),  # Momentum, on steps that ℓ has already tamed.
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(1.0, 200, alpha=0.1)),
    )

    @jax.jit
    def step(beta: jax.Array, state: Any, data: Data) -> Any:
        loss, grad = jax.value_and_grad(poisson_loss)(beta, data)
        updates, state = optimizer.update(grad, state, beta)
        return optax.apply_updates(beta, updates), state, loss

    beta = jnp.full(10, 2.0, "float32")
    state = optimizer.init(beta)
    for i in range(201):
        beta, state, loss = step(beta, state, data)
        if i % 40 == 0:
            gamma = optax.tree.get(state, "ell_step_size")
            print(f"step {i:3}  loss {loss:12.5g}  γ {gamma:.2g}")
    return beta


if __name__ == "__main__":
    main()

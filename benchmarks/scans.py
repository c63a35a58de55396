"""The drivers beside the scan that a user would write, in float32.

Both are jitted, use the same optimizer, and return the parameters with a trace of the value
and the gradient norm. The driver has a tiny `tol`, so it could stop.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from benchmarks.speed import barrier_ells
from examples.common import barrier, poisson_loss

TINY = 1e-30
Work = tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]  # Ours, by hand.


def by_hand(fun: Callable[..., Any], x: Any, optimizer: Any, steps: Any) -> Any:
    """`fun(x, entry)` gets each entry of `steps` in turn."""

    def step(carry: Any, entry: Any) -> Any:
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x, entry)
        update, state = optimizer.update(grad, state, x)
        return (optax.apply_updates(x, update), state), (value, optax.tree.norm(grad))

    (x, _), trace = jax.lax.scan(step, (x, optimizer.init(x)), steps)
    return x, *trace


def outputs(result: oe.Result) -> Any:
    return result.params, result.trace.value, result.trace.grad_norm


def whole(fun: Callable[..., Any], start: np.ndarray, steps: int) -> list[Any]:
    """Both sides, as functions of ℓ and the arguments of `fun`."""

    def ours(ell: Any, *args: Any) -> Any:
        options = {"max_steps": steps, "tol": TINY, "args": args}
        return outputs(oe.minimize(fun, start, oe.ell_gd(ell), **options))

    def theirs(ell: Any, *args: Any) -> Any:
        loss = lambda x, _: fun(x, *args)
        return by_hand(loss, jnp.asarray(start), oe.ell_gd(ell), jnp.arange(steps))

    return [ours, theirs]


def counts(rows: int, features: int) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, features)) / features**0.5
    y = rng.poisson(np.exp(x @ rng.normal(size=features)))
    return jnp.asarray(x, "float32"), jnp.asarray(y, "float32")


def barrier_lanes() -> Work:
    sides = whole(barrier, np.float32(1e-7), 100)
    return *map(jax.vmap, sides), (jax.device_put(barrier_ells(10_000)),)


def poisson_lanes() -> Work:
    ells = oe.Affine(jnp.geomspace(10, 100, 256), jnp.geomspace(1, 10, 256))
    sides = whole(poisson_loss, np.zeros(10, "float32"), 200)
    return *(jax.vmap(side, (0, None)) for side in sides), (ells, counts(200, 10))


def with_constant_term(beta: jax.Array, data: Any) -> jax.Array:
    """The Poisson loss, with a product that XLA can move out of the loop."""
    x, y = data
    return jnp.mean(jnp.exp(x @ beta)) - (y @ x) @ beta / len(y)


def one_run(loss: Callable[..., jax.Array] = poisson_loss) -> Work:
    sides = whole(loss, np.zeros(1000, "float32"), 500)
    return *sides, (oe.Affine(10.0, 1.0), counts(100, 1000))


def batches(keyed_rows: bool = False) -> Work:
    """The driver gives each row a key, so that micro-batches hold the same rows."""
    optimizer, start = oe.ell_sgd(oe.Affine(1.0, 1.0)), jnp.zeros(20)

    def ours(key: jax.Array, data: Any) -> Any:
        options = {"key": key, "batch_size": 64, "max_steps": 300}
        return outputs(
            oe.minimize_stochastic(poisson_loss, start, optimizer, data, **options)
        )

    def theirs(key: jax.Array, data: Any) -> Any:
        def loss(x: jax.Array, key: jax.Array) -> jax.Array:
            one = lambda j: jax.random.randint(jax.random.fold_in(key, j), (), 0, 5000)
            rows = jax.random.randint(key, (64,), 0, 5000)
            rows = jax.vmap(one)(jnp.arange(64)) if keyed_rows else rows
            return poisson_loss(x, (data[0][rows], data[1][rows]))

        return by_hand(loss, start, optimizer, jax.random.split(key, 300))

    inputs = jax.random.split(jax.random.key(0), 64), counts(5000, 20)
    return jax.vmap(ours, (0, None)), jax.vmap(theirs, (0, None)), inputs


def network_lanes() -> Work:
    """A sweep over AdamW's rate, in which the network's products take most of the time."""
    rng, key, steps = np.random.default_rng(0), jax.random.key(0), 200
    normal = lambda *shape: jnp.asarray(rng.normal(size=shape), "float32")
    start = [(normal(m, n) / m**0.5, jnp.zeros(n)) for m, n in ((64, 128), (128, 10))]

    def loss(params: Any, batch: Any) -> jax.Array:
        ((w1, b1), (w2, b2)), (x, labels) = params, batch
        logits = jax.nn.relu(x @ w1 + b1[None]) @ w2 + b2[None]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def ours(rate: jax.Array, data: Any) -> Any:
        options = {"key": key, "batch_size": 64, "max_steps": steps}
        return outputs(
            oe.minimize_stochastic(loss, start, optax.adamw(rate), data, **options)
        )

    def theirs(rate: jax.Array, data: Any) -> Any:
        def on_batch(params: Any, key: jax.Array) -> jax.Array:
            rows = jax.random.randint(key, (64,), 0, 5000)
            return loss(params, (data[0][rows], data[1][rows]))

        return by_hand(on_batch, start, optax.adamw(rate), jax.random.split(key, steps))

    x = normal(5000, 64)
    inputs = jnp.geomspace(1e-4, 1e-1, 16), (x, jnp.argmax(x @ normal(64, 10), axis=1))
    return jax.vmap(ours, (0, None)), jax.vmap(theirs, (0, None)), inputs


WORK = {
    "10,000 lanes over `Power`, 100 steps on the barrier": barrier_lanes,
    "256 lanes over `Affine`, Poisson 200 × 10, 200 steps": poisson_lanes,
    "One run, Poisson 100 × 1,000, 500 steps": one_run,
    "The same, with a constant product in the loss": partial(one_run, with_constant_term),
    "64 keys, batches of 64 from 5,000 × 20, 300 steps": batches,
    "The same, by hand with a key for each row": partial(batches, keyed_rows=True),
    "16 rates of AdamW, a 64–128–10 network, batches of 64, 200 steps": network_lanes,
}


def rows() -> Iterator[list[Any]]:
    for name, make in WORK.items():
        ours, theirs, inputs = make()
        sides = {"ours": ours, "by hand": theirs}
        times = timings({n: partial(jax.jit(f), *inputs) for n, f in sides.items()})
        yield [name, duration(times["by hand"]), ratio(times, "ours", "by hand")]


def main() -> None:
    table("A driver beside a bare scan", ["Work", "By hand", "Ratio"], rows())

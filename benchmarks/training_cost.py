"""What a step of `ell_adam` costs beside one of Adam, and how that grows with size."""

import functools
from typing import Any

import jax
import numpy as np
import optax

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from benchmarks.scaling import peak_bytes
from benchmarks.tasks import cross_entropy, dense, forward

PERIOD = 17  # `ell_adam` probes once in this many steps.


def loss(layers: Any, batch: Any) -> jax.Array:
    return cross_entropy(forward(layers, batch[0], jax.nn.relu), batch[1]).mean()


class Loop:
    """A hand-written loop on a ReLU network, past its warm-up. A call is one period."""

    def __init__(self, optimizer: Any, width: int, batch_size: int) -> None:
        def step(carry: Any, batch: Any) -> Any:
            params, state = carry
            fun = functools.partial(loss, batch=batch)
            value, grad = jax.value_and_grad(fun)(params)
            updates, state = optimizer.update(
                grad, state, params, value=value, value_fn=fun
            )
            return optax.apply_updates(params, updates), state

        keys = jax.random.split(jax.random.key(0))
        params = dense(keys[0], width, width, width, width, width, 10)
        self.size, self.carry = optax.tree.size(params), (params, optimizer.init(params))
        inputs = jax.random.normal(keys[1], (PERIOD, batch_size, width))
        self.inputs, self.rng = list(inputs), np.random.default_rng(0)
        batch = inputs[0], np.zeros(batch_size, np.int32)
        self.step = jax.jit(step, donate_argnums=0).lower(self.carry, batch).compile()
        self()

    def __call__(self) -> Any:
        for inputs in self.inputs:
            # Fresh labels can't be learned, so gradients keep their size.
            labels = self.rng.integers(10, size=len(inputs), dtype=np.int32)
            self.carry = self.step(self.carry, (inputs, labels))
        return self.carry


def main() -> None:
    rows = []
    for batch_size in 8, 32, 128, 512:
        loops = {
            "ours": Loop(oe.ell_adam(), 500, batch_size),
            "Adam": Loop(optax.adam(1e-3), 500, batch_size),
        }
        times = timings(loops, rounds=11)
        rows.append(
            [batch_size, duration(times["Adam"] / PERIOD), ratio(times, "ours", "Adam")]
        )
    title = f"A step on a network of {loops['ours'].size:,} parameters"
    table(title, ["Batch", "Adam", "`ell_adam` / Adam"], rows)

    loops = {
        (name, width): Loop(optimizer, width, 32)
        for name, optimizer in (("`ell_adam`", oe.ell_adam()), ("Adam", optax.adam(1e-3)))
        for width in (500, 1584)
    }
    times = timings(loops, rounds=5)
    peak = {
        key: peak_bytes(loop.step) - loop.step.memory_analysis().alias_size_in_bytes
        for key, loop in loops.items()
    }
    rows = []
    for name in "`ell_adam`", "Adam":
        small, large = (name, 500), (name, 1584)
        size = loops[large].size / loops[small].size
        rows.append(
            [
                name,
                size,
                ratio(times, large, small),
                peak[large] / peak[small],
                f"{peak[large] / 1e6:,.0f} MB",
            ]
        )
    table(
        "Ten times the parameters",
        ["Optimizer", "Size", "Time", "Peak memory", "Peak at 10×"],
        rows,
    )

"""What a step of `ell_adam` costs beside one of Adam, and how that grows with size."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from benchmarks.scaling import peak_bytes
from benchmarks.tasks import cross_entropy, dense, forward

PERIOD = 23  # `ell_adam` probes once in this many steps.
OPTIMIZERS = {"`ell_adam`": oe.ell_adam(), "Adam": optax.adam(1e-3)}


def loss(layers: Any, batch: Any) -> jax.Array:
    return cross_entropy(forward(layers, batch[0], jax.nn.relu), batch[1]).mean()


class Loop:
    """Training of a ReLU network, past its warm-up. A call takes one period of steps."""

    def __init__(self, optimizer: Any, width: int, batch_size: int, scan: bool) -> None:
        def step(carry: Any, batch: Any) -> Any:
            params, state = carry
            fun = functools.partial(loss, batch=batch)
            value, grad = jax.value_and_grad(fun)(params)
            updates, state = optimizer.update(
                grad, state, params, value=value, value_fn=fun
            )
            return (optax.apply_updates(params, updates), state), None

        params = dense(jax.random.key(0), *[width] * 5, 10)
        self.size, self.carry = optax.tree.size(params), (params, optimizer.init(params))
        self.rng = np.random.default_rng(0)
        inputs = self.rng.normal(size=(PERIOD, batch_size, width))
        self.inputs = jax.device_put([inputs] if scan else list(inputs))
        run = jax.jit(
            functools.partial(jax.lax.scan, step) if scan else step, donate_argnums=0
        )
        self.compiled = run.lower(self.carry, next(self.batches())).compile()
        self()

    def batches(self) -> Iterator[Any]:
        """Fresh labels can't be learned, so gradients keep their size."""
        for x in self.inputs:
            yield x, self.rng.integers(10, size=x.shape[:-1], dtype=np.int32)

    def __call__(self) -> Any:
        for batch in self.batches():
            self.carry, _ = self.compiled(self.carry, batch)
        return self.carry

    @property
    def peak(self) -> int:
        donated = self.compiled.memory_analysis().alias_size_in_bytes
        return peak_bytes(self.compiled) - donated


def against_adam() -> Iterator[list[Any]]:
    for batch_size in 8, 32, 128, 512:
        loops = {name: Loop(x, 500, batch_size, False) for name, x in OPTIMIZERS.items()}
        times = timings(loops, rounds=11)
        yield [batch_size, duration(times["Adam"] / PERIOD), ratio(times, *OPTIMIZERS)]


def growth() -> Iterator[list[Any]]:
    for style, scan in ("Python", False), ("`lax.scan`", True):
        for name, optimizer in OPTIMIZERS.items():
            small, large = (Loop(optimizer, width, 32, scan) for width in (500, 1584))
            times = timings({"small": small, "large": large}, rounds=5)
            ratios = large.size / small.size, ratio(times, "large", "small")
            yield [
                name,
                style,
                *ratios,
                large.peak / small.peak,
                f"{large.peak / 1e6:.0f} MB",
            ]


def main() -> None:
    header = ["Batch", "Adam", "`ell_adam` / Adam"]
    table("A step on a network of 1e6 parameters", header, against_adam())
    header = ["Optimizer", "Loop", "Size", "Time", "Peak memory", "Peak at 10×"]
    table("Ten times the parameters", header, growth())

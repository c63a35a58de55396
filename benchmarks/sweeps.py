"""`sweep` beside nested `vmap`s by hand, in float32. Both return whole results."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from benchmarks.scans import counts
from examples.common import poisson_loss

Run = Callable[..., oe.Result]


def whole(l0: jax.Array, l1: jax.Array) -> oe.Result:
    """The lanes end at different steps."""
    optimizer, options = oe.ell_gd(oe.Affine(l0, l1)), {"tol": 1e-3, "max_steps": 3000}
    return oe.minimize(
        poisson_loss, jnp.ones(10), optimizer, args=(counts(500, 10),), **options
    )


def batched(l0: jax.Array, l1: jax.Array, seed: jax.Array) -> oe.Result:
    options = {"key": jax.random.key(seed), "batch_size": 64, "max_steps": 300}
    optimizer, data = oe.ell_sgd(oe.Affine(l0, l1)), counts(5000, 10)
    return oe.minimize_stochastic(poisson_loss, jnp.ones(10), optimizer, data, **options)


def grid(l0: int, l1: int, **more: Any) -> dict[str, jax.Array]:
    return {"l0": jnp.geomspace(1, 100, l0), "l1": jnp.geomspace(0.3, 30, l1), **more}


def by_hand(run: Run, axes: dict[str, Any]) -> Any:
    for i in reversed(range(len(axes))):
        run = jax.vmap(run, [0 if j == i else None for j in range(len(axes))])
    return run(*axes.values())


def jitted(run: Run, axes: dict[str, Any], how: Any, **options: Any) -> Callable[[], Any]:
    call = jax.jit(
        lambda *values: how(run, dict(zip(axes, values, strict=True)), **options)
    )
    return partial(call, *axes.values())


def first_call(call: Callable[[], Any]) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def comparisons() -> Iterator[list[Any]]:
    for run, axes in (whole, grid(24, 24)), (batched, grid(8, 8, seed=jnp.arange(9))):
        calls = {size: jitted(run, axes, oe.sweep, chunk_size=size) for size in (None, 32)}
        times = timings(calls | {"hand": jitted(run, axes, by_hand)}, rounds=11)
        bare = [partial(oe.sweep, run, axes, chunk_size=size) for size in (None, 32)]
        makers = [lambda x=x: x for x in bare] + [partial(jitted, run, axes, by_hand)]
        *ours, hand = np.median([[first_call(x()) for x in makers] for _ in range(3)], 0)
        warm = (ratio(times, size, "hand") for size in (None, 32))
        yield [run.__name__, duration(times["hand"]), *warm, duration(hand), *(ours / hand)]


def growth() -> Iterator[list[Any]]:
    calls = {n: jitted(whole, grid(n, 16), oe.sweep, chunk_size=32) for n in (32, 320)}
    times = timings(calls, rounds=3)
    for n, call in calls.items():
        memory = call.func.lower(*call.args).compile().memory_analysis()
        sizes = memory.temp_size_in_bytes / 1e6, memory.output_size_in_bytes / 1e6
        yield [16 * n, ratio(times, n, 32), *sizes]


def main() -> None:
    columns = ["by hand", "no chunks", "chunks of 32"]
    header = [
        "576 lanes",
        *(f"{a}: {b}" for a in ("jitted", "first call") for b in columns),
    ]
    table("Time of a sweep, as a ratio to nested vmaps", header, comparisons())
    table("Ten times the lanes", ["Lanes", "Time", "Working MB", "Result MB"], growth())

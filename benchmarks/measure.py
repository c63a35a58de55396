"""Interleaved timing, and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np


def timings(
    calls: Mapping[str, Callable[[], Any]], rounds: int = 21, seconds: float = 0.02
) -> dict[str, np.ndarray]:
    """Seconds per call in each round. The calls take turns, so drift hits all alike."""

    def run(call: Callable[[], Any], repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(call())
        return (time.perf_counter() - start) / repeats

    for call in calls.values():
        run(call, 1)  # Compiles.
    repeats = {name: int(seconds / run(call, 1)) + 1 for name, call in calls.items()}

    def settled(name: str) -> float:
        if repeats[name] > 1:  # A short call is slowed by a large one just before it.
            run(calls[name], 1)
        return run(calls[name], repeats[name])

    rows = [[settled(name) for name in calls] for _ in range(rounds)]
    return dict(zip(calls, np.transpose(rows), strict=True))


def ratio(times: Mapping[str, np.ndarray], ours: str, theirs: str) -> float:
    """The median over rounds of one time over another."""
    return float(np.median(times[ours] / times[theirs]))


def duration(seconds: Any) -> str:
    seconds = float(np.median(seconds))
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def table(title: str, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    line = lambda cells: print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print(f"\n### {title}\n")
    line(header)
    line(["---"] * len(header))
    for row in rows:
        line(f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row)

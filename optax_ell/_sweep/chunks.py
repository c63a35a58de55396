"""Cuts a sweep into chunks, and traces the program that runs one.

A *block* is a box of the grid, run by nested `vmap`s, so that its lanes share whatever
depends on some axes only, such as the batches of a seed. A *chunk* has a block for each
device. All blocks have one shape, so the last along an axis may overlap its neighbour.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_ell._drivers.setup.arrays import named_leaves, with_leaves
from optax_ell._numerics.closures import close
from optax_ell._sweep.axes import Axis


class Job(NamedTuple):
    """The chunks of one combination of the static axes."""

    program: Partial  # From a chunk's corners to its outputs, with a row for each block.
    corners: np.ndarray  # The first lane of each block, by chunk, device and axis.


def plan(
    run: Callable[..., Any], axes: dict[str, Axis], chunk_size: int | None, mesh: Any
) -> list[Job]:
    devices = 1 if mesh is None else mesh.size
    sizes = [1 if x.static else len(x.labels) for x in axes.values()]
    chunk_size = chunk_size or devices * math.prod(sizes)
    at_once = min(devices, chunk_size)
    block = block_shape(sizes, chunk_size // at_once, at_once)

    edges = (np.arange(0, n, b).clip(max=n - b) for n, b in zip(sizes, block, strict=True))
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), -1).reshape(-1, len(sizes))
    # A device that has no block of its own repeats its neighbour's.
    rows = np.arange(0, len(corners), at_once)[:, None] + np.arange(devices).clip(
        max=at_once - 1
    )
    corners = corners[rows.clip(max=len(corners) - 1)]

    jobs = []
    for place in np.ndindex(*(len(x.labels) if x.static else 1 for x in axes.values())):
        own = (corners + place).astype(np.int32)
        program = _chunk_program(run, axes, place, block, mesh)
        jobs.append(Job(close(program, own[0]), own))
    return jobs


def block_shape(sizes: list[int], most_lanes: int, at_once: int) -> tuple[int, ...]:
    """The shape that needs the fewest chunks; then the smallest; then the most even."""
    best: dict[int, tuple[int, int, tuple[int, ...]]] = {1: (1, 0, ())}  # By their lanes.
    for size in sizes:
        root = range(1, math.isqrt(size) + 2)
        sides = {min(side, size) for side in root} | {-(-size // count) for count in root}
        shorter, best = best, {}
        for (lanes, (count, total, shape)), side in itertools.product(
            shorter.items(), sides
        ):
            if lanes * side <= most_lanes:
                new = count * -(-size // side), total + side, (*shape, side)
                best[lanes * side] = min(new, best.get(lanes * side, new))
    return best[min(best, key=lambda lanes: (-(-best[lanes][0] // at_once), lanes))][2]


def _chunk_program(
    run: Callable[..., Any],
    axes: dict[str, Axis],
    place: tuple[int, ...],
    block: tuple[int, ...],
    mesh: Any,
) -> Callable[[jax.Array], Any]:
    def lane(*rows: list[jax.Array]) -> Any:
        value = lambda axis, i, row: (
            axis.values[i] if axis.static else with_leaves(axis.values, row)
        )
        try:
            return run(
                **dict(zip(axes, map(value, axes.values(), place, rows), strict=True))
            )
        except TypeError as error:
            if "trace" in str(error).lower():
                error.add_note("An axis that `run` needs in Python belongs in `static`.")
            raise

    nested = lane
    for i in reversed(range(len(axes))):
        in_axes = [0 if j == i else None for j in range(len(axes))]
        nested = jax.vmap(nested, in_axes, axis_size=block[i])

    def cut(axis: Axis, first: jax.Array, size: int) -> list[jax.Array]:
        leaves = [] if axis.static else named_leaves(axis.values)
        return [
            jax.lax.dynamic_slice_in_dim(jnp.asarray(x), first, size) for _, x in leaves
        ]

    def one_block(corners: jax.Array) -> Any:
        corner = corners[0 if mesh is None else jax.lax.axis_index(mesh.axis_names)]
        output = nested(*map(cut, axes.values(), corner, block))
        return jax.tree.map(lambda x: x[None], output)

    if mesh is None:
        return one_block
    # With `check_vma`, a scan in `run` would have to declare how its carry varies.
    specs = {"in_specs": jax.P(), "out_specs": jax.P(mesh.axis_names), "check_vma": False}
    return jax.shard_map(one_block, mesh=mesh, **specs)  # type: ignore[call-overload]

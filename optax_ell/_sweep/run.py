"""Runs a function on every combination of its axes."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from optax_ell._numerics.checks import (
    check_count,
    check_flag,
    import_extra,
    is_key,
    is_traced,
    shapes_of,
    under_jit,
)
from optax_ell._sweep import directory as files
from optax_ell._sweep.axes import Axis, as_axes
from optax_ell._sweep.chunks import Job, plan
from optax_ell._sweep.study import Sweep


def sweep(
    run: Callable[..., Any],
    axes: Mapping[str, Any],
    *,
    static: Sequence[str] = (),
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Sweep:
    """Calls `run` by keyword on every combination of the `axes`, under nested `vmap`s.

    Each combination is a *lane*, and there may be up to 1e8. Without `directory` and
    `progress`, the call works under `jit` and `grad`. Outside those, the result is gathered
    on the host, in NumPy arrays.

    Args:
        run: A traceable function that returns any pytree, such as a `Result`.
        axes: The values of each keyword: a list, or arrays that hold them along their first
            dimension. Numbers and texts are their own labels. Anything else, such as a key
            or a start, is labelled by its place.
        static: The axes that a Python loop must take, such as a `batch_size`. Each of their
            combinations is compiled once, and all must give outputs of the same shapes.
        chunk_size: The most lanes that run at once. Each chunk ends with its slowest lane.
        mesh: Devices to spread each chunk over. They may belong to several processes.
        directory: Where to keep each finished chunk. The same call then runs only those
            that are missing. If the axes, the program or its data have changed, it refuses.
        progress: Show a tqdm bar of the chunks. Needs the `progress` extra.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> step = lambda l0, l1: oe.ell_gd(oe.Affine(l0, l1))
    >>> run = lambda l0, l1: oe.minimize(jnp.cosh, 9.0, step(l0, l1), tol=1e-3)
    >>> study = oe.sweep(run, dict(l0=[1, 10, 100], l1=[1.0, 2.0]))
    >>> study.result.num_steps.shape, study.best("l0", "l1")
    ((3, 2), {'l0': 1, 'l1': 1.0})
    """
    if not callable(run):
        raise TypeError(f"`run` must be a function of the axes' keywords, got {run!r}.")
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, at_least=1)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `Mesh`, as from `jax.make_mesh`; got {mesh!r}.")
    if not isinstance(directory, str | os.PathLike | None):
        raise TypeError(f"`directory` must be a path, got {directory!r}.")
    tqdm = check_flag("progress", progress) and import_extra("tqdm.auto", "progress").tqdm
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # Explicit axes need `jax.set_mesh`.
    grid = as_axes(axes, static)
    labels = {name: axis.labels for name, axis in grid.items()}
    jobs = plan(run, grid, chunk_size, mesh)
    like = _common_output(jobs, grid)

    if not (under_jit() or is_traced(jobs)):
        path = None if directory is None else Path(directory).expanduser()
        return Sweep(_run_on_host(jobs, grid, mesh, path, tqdm), labels)
    if directory is not None or tqdm:
        raise TypeError(
            "`directory` and `progress` need numbers, so they don't work under `jit`, "
            "`vmap` or `grad`. Leave them out, or move that transformation into `run`."
        )
    return Sweep(_run_traced(jobs, like, tuple(map(len, labels.values())), mesh), labels)


def _common_output(jobs: list[Job], axes: dict[str, Axis]) -> Any:
    """The shapes of a chunk's output, which must be the same for every job."""
    first, *others = (shapes_of(partial(x.program, x.corners[0])) for x in jobs)
    kind = lambda tree: (
        jax.tree.structure(tree),
        [(x.shape, x.dtype) for x in jax.tree.leaves(tree)],
    )
    if any(kind(x) != kind(first) for x in others):
        raise ValueError(
            "The outputs of `run` differ in structure, shape or dtype along the `static` "
            f"axes {[name for name, x in axes.items() if x.static]}, so they don't stack. "
            "Make one sweep for each value, or return only what they have in common."
        )
    return first


def _run_traced(jobs: list[Job], like: Any, lanes: tuple[int, ...], mesh: Any) -> Any:
    """A scan over each job's chunks, which writes them into the result in place."""

    def put(result: Any, block: Any) -> tuple[Any, None]:
        corner, output = block
        start = lambda x: [*corner, *np.zeros(x.ndim - len(lanes), np.int32)]
        update = lambda xs, x: jax.lax.dynamic_update_slice(xs, x, start(x))
        return jax.tree.map(update, result, output), None

    def replicated(tree: Any) -> Any:
        if mesh is None or not mesh.explicit_axes:
            return tree
        return jax.sharding.reshard(tree, jax.NamedSharding(mesh, jax.P()))

    blank = lambda x: jnp.zeros(lanes + x.shape[1 + len(lanes) :], x.dtype)
    result = replicated(jax.tree.map(blank, like))
    for job in jobs:
        # Reverse mode then stores what one chunk needs, and not all of them.
        program = jax.checkpoint(job.program) if len(job.corners) > 1 else job.program

        def chunk(result: Any, corners: Any, program: Any = program) -> Any:
            return jax.lax.scan(put, result, (corners, replicated(program(corners))))

        result, _ = jax.lax.scan(chunk, result, job.corners)
    return result


def _run_on_host(
    jobs: list[Job], axes: dict[str, Axis], mesh: Any, directory: Path | None, tqdm: Any
) -> Any:
    """A Python loop over the chunks that `directory` lacks."""
    labels = {name: axis.labels for name, axis in axes.items()}
    chunks = [(job.program, corners) for job in jobs for corners in job.corners]
    assembly, done = files.Assembly(labels), np.zeros(len(chunks), bool)
    if directory is not None:
        fingerprint = files.fingerprint(axes, jobs)
        directory.mkdir(parents=True, exist_ok=True)
        for number, chunk in files.read(directory, fingerprint):
            assembly.add(chunk)
            done[number] = True
    gather: Any = jax.device_get
    if mesh is not None and mesh.is_multi_process:
        gather = lambda tree: multihost_utils.process_allgather(tree, tiled=True)
        done = gather(done[None]).all(0)  # Every process must run the same chunks.

    @jax.jit
    def execute(program: Any, corners: jax.Array) -> Any:
        return program(corners)

    def keep(number: int, output: Any) -> None:
        leaves = jax.tree.leaves(output)
        keys = [str(jax.random.key_impl(x)) if is_key(x) else None for x in leaves]
        output = jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, output)
        chunk = {"output": gather(output), "corners": chunks[number][1], "keys": keys}
        assembly.add(chunk)
        if directory is not None:
            chunk |= {} if number else {"axes": labels}
            files.write(directory, number, chunk, fingerprint, len(chunks))

    options = {"total": len(chunks), "initial": int(done.sum()), "unit": "chunk"}
    with tqdm(**options) if tqdm else contextlib.nullcontext() as bar:
        for number in np.flatnonzero(~done).tolist():
            output = execute(*chunks[number])
            try:
                jax.block_until_ready(output)
            finally:  # Ctrl-C can't stop a chunk, so its work is not thrown away.
                keep(number, output)
            if bar is not None:
                bar.update()
    return assembly.result()

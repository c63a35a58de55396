"""Finished chunks on the host, and the directory that keeps them.

Chunk k is the file `chunk-k.pickle`. It holds a dict of the sweep's `fingerprint`, its
`count` of chunks, and the `chunk`, which is a pickle of its own, so that a stale one is
refused before its classes are looked for. Later releases must read this format.
"""

import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from optax_ell._numerics.programs import bytes_of, contents_of, text_of
from optax_ell._sweep.axes import Axis, listed
from optax_ell._sweep.chunks import Job

# `output` is the pytree of NumPy arrays, with a row for each of the `corners`. In it a key
# is its data, and `keys` has each leaf's kind of key, or None. Chunk 0 also has the `axes`.
Chunk = dict[str, Any]


class Assembly:
    """A sweep's result on the host, which is filled a chunk at a time."""

    def __init__(self, axes: dict[str, Any]) -> None:
        self._lanes = tuple(map(len, axes.values()))
        self._arrays: list[np.ndarray] = []
        self._structure: Any = None

    def add(self, chunk: Chunk) -> None:
        leaves, self._structure = jax.tree.flatten(chunk["output"])
        self._keys, rank = chunk["keys"], len(self._lanes)
        blank = lambda x: np.empty(self._lanes + x.shape[1 + rank :], x.dtype)
        self._arrays = self._arrays or list(map(blank, leaves))
        for whole, blocks in zip(self._arrays, leaves, strict=True):
            for corner, block in zip(chunk["corners"], blocks, strict=True):
                whole[*map(slice, corner, corner + block.shape[:rank])] = block

    def result(self) -> Any:
        wrap = lambda x, impl: jax.random.wrap_key_data(x, impl=impl) if impl else x
        return self._structure.unflatten(map(wrap, self._arrays, self._keys))


def fingerprint(axes: dict[str, Axis], jobs: list[Job]) -> str:
    """Digests of the program, and of the labels, the chunks and every number that it reads.

    The words around them show a user what has changed.
    """
    labels = repr([(name, x.labels.tolist()) for name, x in axes.items()])
    code, numbers = hashlib.sha256(), hashlib.sha256(labels.encode())
    for job in jobs:
        call, inputs = lambda program, x: program(x), (job.program, job.corners[0])
        program, shapes = jax.make_jaxpr(call, return_shape=True)(*inputs)
        constants, callbacks, _ = contents_of(program)
        arrays = [job.corners, *jax.tree.leaves(job.program), *constants]
        if any(x.outvars for x in callbacks) or any(isinstance(x, jax.Ref) for x in arrays):
            raise ValueError(
                "`run` reads from a callback or a `jax.new_ref`, so a chunk in `directory` "
                "could be stale without a sign. Give it those numbers as arrays, or leave "
                "out `directory`. For Diffrax's error checks, set `EQX_ON_ERROR=nan`."
            )
        text = jax.jit(call, keep_unused=True).lower(*inputs).as_text()
        code.update((text + text_of(jax.tree.flatten(shapes))).encode())
        for x in arrays:
            numbers.update(hashlib.sha256(bytes_of(x)).digest())
    words = ", ".join(f"{name}={listed(x.labels)}" for name, x in axes.items())
    return (
        f"{words}; {sum(len(job.corners) for job in jobs)} chunks; "
        f"program {code.hexdigest()[:20]}; numbers {numbers.hexdigest()[:20]}"
    )


def read(directory: Path, fingerprint: str) -> Iterator[tuple[int, Chunk]]:
    """The whole chunks in `directory`, with their numbers. It refuses a stale one."""
    names = (re.fullmatch(r"chunk-(\d+)\.pickle", x.name) for x in directory.iterdir())
    for number in sorted(int(name[1]) for name in names if name):
        if (saved := _read_file(directory, number)) is None:
            continue
        theirs = saved.get("fingerprint") if isinstance(saved, dict) else None
        if theirs != fingerprint:
            raise ValueError(
                f"`directory` {str(directory)!r} holds chunks of another sweep. The axes, "
                "`run`, the data that it reads, `chunk_size`, `mesh` or the version of a "
                "library has changed. Nothing was deleted: undo the change, or name "
                "another directory, or delete this one to start again. `Sweep.load` reads "
                f"a finished sweep.\n  Saved: {theirs}\n  Given: {fingerprint}"
            )
        yield number, pickle.loads(saved["chunk"])


def write(directory: Path, number: int, chunk: Chunk, fingerprint: str, count: int) -> None:
    """Writes the whole file or none of it."""
    saved = {"fingerprint": fingerprint, "count": count, "chunk": pickle.dumps(chunk)}
    temporary = directory / f".{uuid.uuid4().hex}.tmp"
    try:
        with temporary.open("xb") as file:
            pickle.dump(saved, file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(directory / f"chunk-{number}.pickle")
    finally:
        temporary.unlink(missing_ok=True)


def load(directory: Path) -> tuple[Any, dict[str, Any]]:
    """The result and the labels of a finished sweep."""
    unfinished = lambda why: ValueError(
        f"`directory` {str(directory)!r} holds no finished sweep: {why}. Check the path, "
        "or repeat the call of `sweep`, which runs the chunks that are missing."
    )
    if (first := _read_file(directory, 0)) is None:
        raise unfinished(
            "it has no whole first chunk" if directory.exists() else "no such path"
        )
    axes = pickle.loads(first["chunk"])["axes"]
    assembly, missing = Assembly(axes), set(range(first["count"]))
    for number, chunk in read(directory, first["fingerprint"]):
        assembly.add(chunk)
        missing.discard(number)
    if missing:
        raise unfinished(
            f"{len(missing)} of {first['count']} chunks are missing or cut short"
        )
    return assembly.result(), axes


def _read_file(directory: Path, number: int) -> Any:
    """None if the file is missing or cut short."""
    try:
        return pickle.loads((directory / f"chunk-{number}.pickle").read_bytes())
    except (FileNotFoundError, EOFError, pickle.UnpicklingError):
        return None

"""CUTEst's unconstrained problems of up to 1,000 variables, from `sif2jax`.

They are evaluated in a process of their own. The optimizers reach them by a callback,
and JAX can deadlock if a callback runs JAX.
"""

import contextlib
import importlib
import importlib.util
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np


class Problem(NamedTuple):
    name: str
    evaluate: Callable[[np.ndarray], np.ndarray]  # The value, followed by the gradient.
    start: np.ndarray


def problems(dtype: str) -> list[Problem]:
    """The problems, by name. Those at even positions were used in design."""
    if importlib.util.find_spec("sif2jax") is None:
        sys.exit("CUTEst needs the `bench` extra: pip install '.[bench]'")
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=_serve, args=(theirs, dtype), daemon=True).start()
    theirs.close()

    def evaluate(index: int, x: np.ndarray) -> np.ndarray:
        ours.send((index, np.asarray(x, dtype).tobytes()))
        return np.frombuffer(ours.recv_bytes(), dtype)

    return [Problem(n, partial(evaluate, i), x) for i, (n, x) in enumerate(ours.recv())]


def _serve(pipe: Any, dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    small = load()
    pipe.send([(p.name, np.asarray(p.y0, dtype)) for p in small])
    bind = lambda problem, args: lambda x: problem.objective(x, args)
    compiled = [jax.jit(jax.value_and_grad(bind(p, p.args))) for p in small]
    with contextlib.suppress(EOFError):  # The other side is done.
        while True:
            index, raw = pipe.recv()
            both = compiled[index](np.frombuffer(raw, dtype))
            pipe.send_bytes(np.hstack(both, dtype=dtype))


def load() -> list[Any]:
    """Imports one subpackage alone: the whole takes minutes and turns on float64."""
    warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
    for name in ("sif2jax", "sif2jax.cutest"):
        sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    small = [
        p for p in module.unconstrained_minimisation_problems if p.num_variables() <= 1000
    ]
    return sorted(small, key=lambda p: p.name)

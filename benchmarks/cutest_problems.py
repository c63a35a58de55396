"""CUTEst's unconstrained and bounded problems of up to 1,000 variables, from `sif2jax`.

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

HALVES = {"design": slice(0, None, 2), "held-out": slice(1, None, 2)}


class Problem(NamedTuple):
    name: str
    evaluate: Callable[[np.ndarray], np.ndarray]  # The value, followed by the gradient.
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    def excludes(self, x: np.ndarray) -> bool:
        return self.bounds is not None and any((x < self.bounds[0]) | (x > self.bounds[1]))


def problems(dtype: str, suite: str = "unconstrained") -> list[Problem]:
    """The "unconstrained" or the "bounded" problems, by name."""
    if importlib.util.find_spec("sif2jax") is None:
        sys.exit("CUTEst needs the `bench` extra: pip install '.[bench]'")
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=_serve, args=(theirs, dtype, suite), daemon=True).start()
    theirs.close()

    def evaluate(index: int, x: np.ndarray) -> np.ndarray:
        ours.send((index, np.asarray(x, dtype).tobytes()))
        return np.frombuffer(ours.recv_bytes(), dtype)

    return [
        Problem(name, partial(evaluate, index), start, bounds)
        for index, (name, start, bounds) in enumerate(ours.recv())
    ]


def _serve(pipe: Any, dtype: str, suite: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    small = load(suite)
    pipe.send([_describe(p, dtype, suite) for p in small])
    bind = lambda problem, args: lambda x: problem.objective(x, args)
    compiled = [jax.jit(jax.value_and_grad(bind(p, p.args))) for p in small]
    with contextlib.suppress(EOFError):  # The other side is done.
        while True:
            index, raw = pipe.recv()
            both = compiled[index](np.frombuffer(raw, dtype))
            pipe.send_bytes(np.hstack(both, dtype=dtype))


def _describe(problem: Any, dtype: str, suite: str) -> tuple[str, np.ndarray, Any]:
    """The name, the start within the bounds, and the bounds."""
    start = np.asarray(problem.y0, dtype)
    if suite == "unconstrained":
        return problem.name, start, None
    lower, upper = (np.asarray(side, dtype) for side in problem.bounds)
    return problem.name, start.clip(lower, upper), (lower, upper)


def load(suite: str = "unconstrained") -> list[Any]:
    """Imports one subpackage alone: the whole takes minutes and turns on float64."""
    warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
    for name in ("sif2jax", "sif2jax.cutest"):
        sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    module = importlib.import_module(f"sif2jax.cutest._{suite}_minimisation")
    every = getattr(module, f"{suite}_minimisation_problems")
    return sorted((p for p in every if p.num_variables() <= 1000), key=lambda p: p.name)

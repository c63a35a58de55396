"""No call depends on the calls made before it, bit for bit."""

import dataclasses
import itertools

import jax
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._drivers.setup import compiled
from tests.helpers import quick
from tests.laws.problems import KINDS, draw, loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    x: np.ndarray
    reads: str = dataclasses.field(metadata={"static": True})


def fun(model, *rest):
    """Compares the problems that `model` names, in that order."""
    problems = rest[-1]
    return sum(c * loss(model.x, problems[n]) for c, n in enumerate(model.reads, 1))


def by_argument(x, *rest):
    return fun(Model(x, rest[-2]), rest[-1])


SGD = optax.sgd(1e-2)
DRIVERS = {
    "default": lambda *call, **options: oe.minimize(*call, tol=1e-3, **options),
    "sgd": lambda *call, **options: oe.minimize(*call, SGD, tol=1e-3, **options),
    "stochastic": lambda *call, **options: oe.minimize_stochastic(
        *call, SGD, np.ones(2), key=jax.random.key(0), batch_size=1, **options
    ),
}
WATCHERS = [
    {},
    {"record": lambda it: it.value},
    {"record": lambda it: it.grad_norm},
    {"stop": lambda it: it.num_steps > 1},
    {"stop": lambda it: it.num_steps > 2},
]


def calls(seed):
    """Pairs of calls that differ in one thing."""
    problems = {"a": draw(seed * len(KINDS)), "b": draw((seed + 1) * len(KINDS))}
    start = problems["a"].start
    for reads in ("a", "b", "ab", "ba"):
        yield (by_argument, start), {"args": (reads, problems)}
    for reads in "ab":
        yield (fun, Model(start, reads)), {"args": (problems,)}
        yield (lambda x, *_, reads=reads: fun(Model(x, reads), problems), start), {}
    for watcher in WATCHERS[1:]:
        yield (by_argument, start), {"args": ("a", problems), **watcher}


@pytest.mark.parametrize("name", quick(DRIVERS, "sgd"))
def test_a_call_equals_the_same_call_with_an_empty_cache(name, monkeypatch):
    run = lambda call, options: DRIVERS[name](*call, max_steps=5, **options)
    programs = type(compiled._programs)
    monkeypatch.setattr(compiled, "_programs", programs())
    # The second seed meets the programs of the first.
    *_, reused = ([run(*call) for call in calls(seed)] for seed in range(2))
    for call, result in zip(calls(1), reused, strict=True):
        monkeypatch.setattr(compiled, "_programs", programs())
        fresh = run(*call)
        assert jax.tree.structure(result) == jax.tree.structure(fresh)
        for pair in zip(jax.tree.leaves(result), jax.tree.leaves(fresh), strict=True):
            np.testing.assert_array_equal(*pair)
    for a, b in itertools.combinations(reused[:4], 2):
        assert a.value != b.value

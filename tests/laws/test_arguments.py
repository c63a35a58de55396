"""A driver computes what `jax.value_and_grad(fun)(params, *args)` computes."""

import collections
import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax.core import FrozenDict

import optax_ell as oe
from tests.helpers import quick

ROWS = 7
Pair = collections.namedtuple("Pair", "z a")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Holder:
    z: object
    a: object

    def __iter__(self):
        return iter((self.z, self.a))


@jax.tree_util.register_pytree_node_class
class Attributes(dict):
    """It answers to any name, and its own flattening sorts its keys."""

    __getattr__ = dict.get

    def tree_flatten(self):
        return [self[key] for key in sorted(self)], tuple(sorted(self))

    @classmethod
    def tree_unflatten(cls, keys, values):
        return cls(zip(keys, values, strict=True))


def container(rng, leaf, depth=3):
    if not depth or (depth < 3 and rng.random() < 0.3):
        return leaf()
    parts = [container(rng, leaf, depth - 1) for _ in range(rng.integers(2, 4))]
    named = dict(zip(rng.permutation(list("abc")).tolist(), parts, strict=False))
    kinds = [
        lambda: named,
        lambda: dict(zip(["b", 1, None], parts, strict=False)),
        lambda: collections.defaultdict(list, named),
        lambda: collections.OrderedDict(named),
        lambda: Attributes(named),
        lambda: FrozenDict(dict(zip(named, (leaf(), leaf()), strict=False))),
        lambda: parts,
        lambda: tuple(parts),
        lambda: Pair(*parts[:2]),
        lambda: Holder(*parts[:2]),
    ]
    return kinds[rng.integers(len(kinds))]()


def walk(tree):
    """The containers' types and the leaves, as a user's own code would meet them."""
    if not isinstance(tree, Mapping | list | tuple | Holder):
        return [], [tree]
    parts = [walk(x) for x in (tree.values() if isinstance(tree, Mapping) else tree)]
    kinds = [type(tree), *(kind for part in parts for kind in part[0])]
    return kinds, [x for part in parts for x in part[1]]


def weigh(w, tree):
    """Each leaf counts by its place."""
    leaves = [x.to_numpy() if isinstance(x, pd.Series) else x for x in walk(tree)[1]]
    return sum(jnp.sum(jnp.sin(w * (i + 1) + x)) for i, x in enumerate(leaves))


def any_leaf(rng):
    x = rng.normal(size=3)
    kinds = (
        x,
        np.float32(x),
        jnp.asarray(x),
        np.arange(3),
        x[0],
        float(x[0]),
        2,
        pd.Series(x),
    )
    return [*kinds, np.array(x[0])][rng.integers(len(kinds) + 1)]


def evaluate(fun, start, *args):
    """The value, and the gradient as one step shows it."""
    result = oe.minimize(fun, start, optax.sgd(1.0), args=args, max_steps=1, tol=0)
    return result.trace.value[0], start - result.params


@pytest.mark.parametrize("seed", quick(range(8), 0, 1))
def test_minimize_computes_what_value_and_grad_does(seed):
    rng = np.random.default_rng(seed)
    tree = container(rng, lambda: any_leaf(rng))

    def fun(w, seen):
        assert walk(seen)[0] == walk(tree)[0]
        return weigh(w, seen)

    expected = jax.value_and_grad(fun)(0.3, tree)
    np.testing.assert_allclose(evaluate(fun, 0.3, tree), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", quick(range(8), 0, 1))
def test_a_batch_is_the_same_rows_of_every_leaf_in_the_users_containers(seed):
    rng, offsets = np.random.default_rng(seed), iter(range(0, 10**4, 100))
    kinds = np.asarray, np.float32, jnp.asarray, pd.Series
    data = container(rng, lambda: kinds[rng.integers(4)](next(offsets) + np.arange(ROWS)))
    args = container(rng, lambda: any_leaf(rng))

    def fun(w, batch, seen):
        assert (walk(batch)[0], walk(seen)[0]) == (walk(data)[0], walk(args)[0])
        return weigh(w, seen), jnp.stack(walk(batch)[1])

    options = {
        "key": jax.random.key(seed),
        "batch_size": 5,
        "max_steps": 0,
        "has_aux": True,
    }
    result = oe.minimize_stochastic(fun, 0.3, optax.sgd(1.0), data, args=(args,), **options)
    rows = np.asarray(result.aux[0] % 100, int)
    np.testing.assert_array_equal(result.aux, [np.asarray(x)[rows] for x in walk(data)[1]])
    np.testing.assert_allclose(result.value, weigh(0.3, args), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda w, t: jnp.sum((w - (t - t[0])) ** 2), 1.7e9 + np.arange(5.0)),
        (lambda w, n: w * (n * n / 1e10).sum(), np.array([10**5, 2 * 10**5])),
        (lambda w, x: w * np.median(x), np.arange(4.0)),
        (lambda w, x: w * x[(4 * w).astype(int)], np.arange(4.0)),
    ],
    ids=["time stamps", "a product beyond 32 bits", "a NumPy function", "a traced index"],
)
def test_numpy_arrays_keep_their_own_arithmetic(fun, x):
    start = jnp.float32(0.3)
    expected = jax.value_and_grad(fun)(start, x)
    np.testing.assert_allclose(evaluate(fun, start, x), expected, rtol=1e-5)

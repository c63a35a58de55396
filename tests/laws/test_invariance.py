"""The answer, the status, `flat` and the derivative don't depend on how a run is posed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import optax_ell as oe
from optax_ell._drivers.loop.packing import SMALL
from optax_ell._findings import MAX_DENSE
from tests.helpers import lane
from tests.laws.problems import BOUNDED, KINDS, SIZE, Ending, check, draw, kind_of, loss

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture
def seeds(request):
    return range(len(KINDS) * request.config.getoption("--rounds"))


def solve(p, target, *, split=False, extra=0, bounded=True, far=np.inf, units=1.0):
    """Poses `p` in leaves, beside `extra` entries of their own, and in other `units`."""
    lay_out = lambda x: {"a": x[0], "b": [x[1:3], x[3:]]} if split else x
    join = lambda x: jnp.hstack(jax.tree.leaves(x))
    stiffness = np.geomspace(1e-2, 1e2, extra, dtype="float32")

    def fun(params, p, units):
        return loss(join(params[0]) / units, p) + stiffness @ (params[1] - 1) ** 2

    lower = lay_out(jnp.maximum(p.lower, -far) * units), None
    result = oe.minimize(
        fun,
        (lay_out(p.start * units), jnp.full(extra, 0.9)),
        args=(p._replace(target=target), units),
        bounds=(lower, (far, None)) if bounded else None,
        implicit_diff=True,
    )
    params = join(result.params[0]) / units
    return params, Ending(params, result.status, result.flat, None)


def ending(p, mode=jax.jacfwd, **posed):
    slopes, ending = mode(functools.partial(solve, p, **posed), has_aux=True)(p.target)
    return ending._replace(derivative=slopes)


@functools.cache
def jitted(**posed):
    return jax.jit(functools.partial(ending, **posed))


@pytest.mark.slow
def test_a_bare_call(seeds):
    for seed in seeds[: 4 * len(KINDS)]:  # Each call traces. The tests below take them all.
        check(seed, solve(draw(seed), draw(seed).target)[1])


@pytest.mark.parametrize("far", [np.inf, 1e4])
def test_under_jit_with_bounds_that_are_never_reached(seeds, far):
    for seed in seeds:
        check(seed, jitted()(draw(seed), far=far, units=np.ones(SIZE, "float32")))


@pytest.mark.slow
def test_in_leaves_without_bounds_and_in_reverse_mode(seeds):
    for seed in seeds:
        if kind_of(seed) not in BOUNDED:
            check(seed, jitted(split=True, bounded=False, mode=jax.jacrev)(draw(seed)))


@pytest.mark.slow
def test_in_leaves_with_bounds_and_in_reverse_mode(seeds):
    for seed in seeds:
        check(seed, jitted(split=True, mode=jax.jacrev)(draw(seed)))


@pytest.mark.parametrize("mode", [None, slow(jax.jacfwd), slow(jax.jacrev)])
def test_as_a_lane(seeds, mode):
    problems = jax.tree.map(lambda *xs: np.stack(xs), *map(draw, seeds))
    run = lambda p: ending(p, mode) if mode else solve(p, p.target)[1]
    endings = jax.device_get(jax.jit(jax.vmap(run))(problems))
    for seed in seeds:
        check(seed, lane(endings, seed))


@pytest.mark.parametrize(
    ("extra", "mode"),
    [
        slow(MAX_DENSE - SIZE + 1, jax.jacfwd),
        slow(MAX_DENSE - SIZE + 1, jax.jacrev),
        slow(MAX_DENSE - SIZE, jax.jacfwd),
        slow(SMALL + 1, jax.jacrev),
    ],
)
def test_on_either_side_of_a_size_at_which_the_method_changes(seeds, extra, mode):
    for seed in seeds[: 4 * len(KINDS)]:
        check(seed, jitted(extra=extra, mode=mode)(draw(seed)))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "count"), [(MAX_DENSE + 1, 1000), (100_000, 50)])
def test_one_flat_direction_is_found_among_any_number(size, count):
    @jax.jit
    def run(null):
        fun = lambda x: 1 + jnp.sum((x - 1 - null * (null @ (x - 1))) ** 2)
        return oe.minimize(fun, jnp.full(size, 0.9))

    nulls = (np.random.default_rng(seed).normal(size=size) for seed in range(count))
    results = (run(null / np.linalg.norm(null)) for null in nulls)
    success, flat = np.transpose([(x.success, x.flat) for x in results])
    assert success.all()
    # At a miss rate of one in 1,000, more misses than this have a chance below 0.1%.
    assert np.sum(~flat) <= scipy.stats.binom.ppf(0.999, count, 1e-3)


def test_in_any_units(seeds):
    for seed in seeds:
        # From 1e-9 to 1e6. Powers of two leave a start on a ridge exactly there.
        units = np.float32(2.0 ** np.random.default_rng(seed).integers(-30, 21, SIZE))
        ending = jitted()(draw(seed), far=np.inf, units=units)
        if kind_of(seed) == "flat":  # Which derivative has the least norm depends on units.
            ending = ending._replace(derivative=None)
        check(seed, ending)

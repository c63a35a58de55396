"""A success that is restarted, or resumed any number of times, stays the same success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.laws.problems import KINDS, draw, loss
from tests.solution.test_verdict import CASES, FLAT, MINIMUM

REPEATS = 4


def check_law(solve, blank, start, *args):
    """`solve(earlier result, ...)` is jitted. Returns the first run's result."""
    restart = lambda params: solve(blank(params, *args), *args)
    first = restarted = resumed = restart(start)
    for _ in range(REPEATS if first.success else 0):
        restarted, resumed = restart(restarted.params), solve(resumed, *args)
        for again in (restarted, resumed):
            assert again.success and again.flat == first.flat, (args, first, again)
    return first


def programs(fun, lower=lambda *args: None):
    """A run that resumes, and one of no steps, which lets the first serve for restarts."""
    run = lambda start, *args, **options: oe.minimize(
        fun, start, args=args, bounds=(lower(*args), None), max_steps=300, **options
    )
    return jax.jit(run), jax.jit(lambda *inputs: run(*inputs, tol=np.float32(1e38)))


def test_on_the_problems_of_the_laws(request):
    pair = programs(loss, lambda p: p.lower)
    seeds = range(len(KINDS) * request.config.getoption("--rounds"))
    firsts = [check_law(*pair, draw(seed).start, draw(seed)) for seed in seeds]
    assert np.mean([x.success for x in firsts]) == 6 / 8  # All but saddles and run-offs.


@pytest.mark.slow
def test_on_every_kind_of_minimum():
    minima = [
        (fun, start)
        for fun, start, said in CASES.values()
        if said.startswith((MINIMUM, FLAT))
    ]
    minima += [
        (lambda x, y: (x + y - 1) ** 2, (3, 1)),
        (lambda x, y: (x + y - 1) ** 2, (0.5, 0.5)),
        (lambda x, y: (x * y - 3.3) ** 2, (1.2, 1)),
        (lambda x, y: x**2 + 3 * (x - y) ** 2, (1, 2)),
        (lambda x, y: jax.nn.relu(x - 5) ** 2 + jax.nn.relu(y - 7) ** 2, (9, 9)),
    ]
    pair = programs(lambda p, i: jax.lax.switch(i, [fun for fun, _ in minima], *p))
    for i, (_, start) in enumerate(minima):
        assert check_law(*pair, np.float32(start), i).success


@pytest.mark.slow
@pytest.mark.xfail(
    reason="The slope is not quite 0, so the edge of the floor is taken for a kink.",
    raises=AssertionError,
    strict=True,
)
def test_where_a_squared_hinge_has_underflowed_just_short_of_its_corner():
    hinge = lambda x: jnp.sum(jax.nn.relu(x) ** 2)
    assert oe.minimize(hinge, jnp.array([1e-21, -1])).success


@pytest.mark.slow
def test_on_exact_and_nearly_exact_fits():
    pair = programs(lambda x, a, y: jnp.sum((a @ (x + 0.3 * x**3) - y) ** 2))
    for seed in range(60):
        rng, rank, noise = np.random.default_rng(seed), (3, 8)[seed % 2], seed % 3 * 1e-3
        a = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 8))
        y = a[:, 2:] @ rng.normal(size=6) + noise * rng.normal(size=12)
        first = check_law(*pair, *map(np.float32, (rng.normal(size=8), a, y)))
        # With a rank below 8 the minima form a curve, which only an exact fit confirms.
        assert first.flat == (rank < 8) and (first.success or (first.flat and noise))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 2), (3, 6), (20, 300)])
def test_on_underdetermined_fits_to_data_of_any_size(shape):
    pair = programs(lambda x, a, y: jnp.sum((a @ x - y) ** 2))
    for seed in range(27):
        rng, size = np.random.default_rng(seed), 10.0 ** (seed % 9)
        a, y = rng.normal(size=shape), size * rng.normal(size=shape[0])
        first = check_law(*pair, *map(np.float32, (np.zeros(shape[1]), a, y)))
        assert first.success and first.flat, (seed, first)
        np.testing.assert_allclose(a @ first.params, y, atol=1e-3 * size)


@pytest.mark.slow
def test_a_faint_slope_beside_a_fit_to_large_data_is_not_taken_for_rounding():
    loss = lambda x, y: (x[0] + 3 * x[1] - y) ** 2 + 1e-4 * x[2]
    solve = jax.jit(lambda y: oe.minimize(loss, jnp.zeros(3), args=(y,), max_steps=50))
    for y in 1.1 * 10.0 ** np.arange(7):
        assert not solve(y).success, y

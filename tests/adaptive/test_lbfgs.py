"""What only `ell_lbfgs` does. test_search.py has what it shares with `adaptive_ell_gd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import optax_ell as oe
from optax_ell._adaptive.lbfgs.memory import Memory
from optax_ell._adaptive.secant import Pair
from tests.adaptive.runs import evaluations, run
from tests.helpers import mixture


def poisson(beta, x, y):
    return jnp.mean(jnp.exp(x @ beta) - y * (x @ beta))


def test_the_memory_is_the_bfgs_matrix_of_its_last_pairs(x64):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    steps, memory = rng.normal(size=(5, 6)), Memory.empty(jnp.zeros(6), 3)
    pairs = [(s, root @ root.T @ s) for s in steps]
    for s, y in pairs:
        a, b = np.linalg.norm(s), np.linalg.norm(y)
        pair = jax.tree.map(jnp.asarray, Pair(s / a, y / b, s @ y / a / b, a / b))
        memory = jax.jit(Memory.with_pair)(memory, pair, True)
    matrix = np.diag(memory.diagonal * memory.diagonal_length)
    for s, y in pairs[-3:]:
        v = np.eye(6) - np.outer(y, s) / (s @ y)
        matrix = v.T @ matrix @ v + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(jax.vmap(memory.times)(np.eye(6)), matrix, atol=1e-12)


def test_a_raw_year_in_float32():
    year = np.arange(1990, 2021.0)
    x, y = np.c_[np.ones(31), year], np.exp(3 + 0.04 * (year - 2005))
    result = oe.minimize(poisson, jnp.zeros(2), args=(x, y))
    assert result.success
    np.testing.assert_allclose(result.params, [3 - 0.04 * 2005, 0.04], rtol=1e-3)


@pytest.mark.slow
def test_raw_features_in_float64_match_statsmodels(x64):
    rng = np.random.default_rng(0)
    columns = rng.uniform(5, 3500, 80), rng.integers(0, 2, 80), rng.uniform(18, 70, 80)
    x = np.c_[np.ones(80), *columns]
    y = rng.poisson(np.exp(x @ [2, 8e-4, 0.3, 0.01]))
    result = run(poisson, np.zeros(4), 200, None, tol=None, args=(x, y))
    assert result.success and evaluations(result) < 69
    expected = sm.GLM(y, x, sm.families.Poisson()).fit().params
    np.testing.assert_allclose(result.params, expected, rtol=1e-5)


@pytest.mark.slow
def test_random_raw_features_in_float32_are_solved_and_never_falsely():
    rng = np.random.default_rng(1)
    z, spread = rng.normal(size=(40, 200, 3)), 10 ** rng.uniform(-2, 5, (40, 1, 3))
    features = spread * (z + rng.choice([0, 1, 30, 200], (40, 1, 3)))
    x = np.concatenate([np.ones((40, 200, 1)), features], axis=2).astype("float32")
    y = rng.poisson(np.exp(1 + z @ [0.3, -0.2, 0.1]))
    fit = jax.vmap(lambda x, y: oe.minimize(poisson, jnp.zeros(4), args=(x, y)))
    result, gaps = fit(x, y), []
    for beta, a, b in zip(
        np.asarray(result.params, float), x.astype(float), y, strict=True
    ):
        model = sm.GLM(b, a / abs(a).max(0), sm.families.Poisson())
        gaps.append((model.fit().llf - model.loglike(beta * abs(a).max(0))) / 200)
    assert np.all(np.array(gaps)[result.success] < 1e-5)
    assert result.success.mean() >= 0.9


@pytest.mark.slow
def test_a_tight_tol_is_reached_long_after_the_value_stops_changing(x64):
    curvatures = np.geomspace(1, 1e4, 200)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    fun = lambda x: 1e3 + curvatures @ (rotation @ (x - 1)) ** 2
    result = oe.minimize(fun, np.zeros(200), tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 50])
def test_any_memory_size_solves_rosenbrock(size):
    fun = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    result = run(fun, jnp.array([-1.2, 1]), 300, oe.ell_lbfgs(memory_size=size), tol=1e-3)
    np.testing.assert_allclose(result.params, 1, atol=5e-3)


@pytest.mark.slow
def test_poor_starts_on_a_rational_function_rarely_run_off(x64):
    rng, x = np.random.default_rng(0), np.geomspace(0.06, 4, 15)
    curve = lambda b: b[0] * (x**2 + b[1] * x) / (x**2 + b[2] * x + b[3])
    truth = np.array([0.2, 0.2, 0.12, 0.14])
    fun = lambda b: jnp.sum((curve(b) - curve(truth)) ** 2)
    starts = rng.uniform(0.85, 1.15, (200, 4)) * [25, 39, 41, 39]
    result = jax.vmap(lambda b: oe.minimize(fun, b, tol=1e-10))(starts)
    # A valley leads downhill to infinity too, and rounding decides which starts enter it.
    assert np.isclose(result.params, truth, rtol=1e-4).all(axis=1).mean() > 0.9


@pytest.mark.slow
def test_logits_do_not_drift_along_their_common_shift():
    rng = np.random.default_rng(0)
    ys = rng.normal(np.where(rng.random((64, 200)) < 0.35, -1.5, 1.5), 0.8)
    starts = rng.normal(size=(64, 6)) * [0.5, 0.5, 2, 2, 0.5, 0.5]
    result = jax.vmap(lambda z, y: oe.minimize(mixture, z, args=(y,), max_steps=300))(
        starts, ys
    )
    assert np.abs(result.params[:, :2].mean(axis=1)).max() < 100
    assert result.success.mean() > 0.9 and result.flat[result.success].all()


@pytest.mark.slow
def test_a_run_that_leaves_a_plateau_leaves_its_scales_behind():
    rng = np.random.default_rng(0)
    ys = rng.normal(np.where(rng.random((128, 200)) < 0.35, -1.5, 1.5), 0.8)
    # One component has all but vanished, and the other covers all of the data.
    starts = rng.normal(
        [6, -6, 0.4, -3, 0.5, 1.3], [0.3, 0.3, 0.1, 0.5, 0.1, 0.3], (128, 6)
    )
    result = jax.vmap(lambda z, y: oe.minimize(mixture, z, args=(y,)))(starts, ys)
    assert result.success.mean() > 0.25  # The others find no way off.
    assert np.quantile(np.abs(result.params[:, :2].mean(axis=1)), 0.95) < 100

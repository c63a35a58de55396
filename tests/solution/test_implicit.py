"""`implicit_diff=True`, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._findings import MAX_DENSE
from tests.helpers import assert_trees_close

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)) * [1, 30, 0.1], RNG.normal(size=30)


def ridge(penalty, y):
    return jnp.linalg.solve(X.T @ X + penalty * np.eye(3), X.T @ y)


def solve(fun, start, optimizer=None, **options):
    return oe.minimize(fun, start, optimizer, implicit_diff=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_ridge_regression_in_args_and_in_a_closure_under_vmap(mode):
    def fitted(penalty, y):
        fun = lambda w, y: jnp.sum((X @ w - y) ** 2) + penalty * w @ w
        return solve(fun, jnp.zeros(3), args=(y,)).params

    slopes = lambda f: jax.jit(jax.vmap(mode(f, (0, 1)), (0, None)))(jnp.array([0.1, 5]), Y)
    assert_trees_close(slopes(fitted), slopes(ridge), rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_from_its_solution_with_value_aux_and_second_derivatives(x64):
    def outputs(a):
        fun = lambda x: (jnp.exp(x) - a * x, x**2)
        result = solve(fun, jnp.log(2.0), optax.sgd(0.1), tol=1e-9, has_aux=True)
        return jnp.stack([result.params, result.value, result.aux])

    exact = lambda a: jnp.stack([jnp.log(a), a - a * jnp.log(a), jnp.log(a) ** 2])
    both = lambda f: jax.jit(lambda a: (jax.jacrev(f)(a), jax.hessian(f)(a)))(2.0)
    assert_trees_close(both(outputs), both(exact), rtol=1e-7)


def test_complex_pytrees():
    def size(a):
        fun = lambda p: abs(p["z"] - a * (1 + 2j)) ** 2 + (p["x"] - p["z"].imag) ** 2
        p = solve(fun, {"x": 0.0, "z": 0j}, optax.sgd(0.2), tol=1e-5).params
        return p["x"] + 10 * p["z"].real + 100 * p["z"].imag

    assert jax.jit(jax.grad(size))(1.0) == pytest.approx(212, rel=1e-3)


def test_only_a_converged_lane_has_a_derivative():
    def solution(a, rate):
        fun = lambda x: (x - a) ** 2
        return solve(fun, 0.0, optax.sgd(rate), max_steps=50, tol=1e-5).params

    for mode in (jax.jacfwd, jax.grad):
        slopes = jax.jit(jax.vmap(mode(solution)))(jnp.ones(2), jnp.array([0.4, 1e-3]))
        np.testing.assert_allclose(slopes, [1, np.nan], rtol=1e-5)


def test_a_failed_run_has_no_derivative_even_where_its_gradient_has_underflowed():
    fun = lambda x, a: x + jnp.exp(x - a)
    options = {"max_steps": 3, "tol": 1e-5}
    solution = lambda a: solve(fun, -200.0, optax.sgd(1.0), args=(a,), **options).params
    assert all(np.isnan(jax.jit(mode(solution))(1.0)) for mode in (jax.jacfwd, jax.grad))


@pytest.mark.slow
@pytest.mark.parametrize("implicit_diff", [False, True])
def test_a_derivative_is_noticed_inside_scan_remat_and_jit(implicit_diff):
    def chained(a):
        @jax.checkpoint
        def once(x, _):
            fun = lambda z: (z - a * x) ** 2 / 2
            options = {"max_steps": 3, "tol": 1e-6, "implicit_diff": implicit_diff}
            return oe.minimize(fun, 0.0, optax.sgd(1.0), **options).params, None

        return jax.lax.scan(once, 1.0, length=3)[0]

    assert jax.grad(jax.jit(chained))(2.0) == pytest.approx(12)  # a³


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, MAX_DENSE + 1], ids=["whole", "iterative"])
def test_a_line_of_minima_gives_the_least_norm_derivative_in_both_modes(size):
    def solution(a):
        fun = lambda w: (w[0] + 10 * w[1] - a) ** 2 + jnp.sum((w[2:] - a) ** 2)
        return solve(fun, jnp.zeros(size), optax.sgd(0.004), tol=1e-3).params[:2]

    both = jax.jit(lambda a: (jax.jacfwd(solution)(a), jax.jacrev(solution)(a)))
    np.testing.assert_allclose(both(1.0), np.tile([1 / 101, 10 / 101], (2, 1)), rtol=1e-3)


def test_what_a_curved_symmetry_leaves_alone_has_its_exact_derivative(x64):
    def length(rest, start):
        fun = lambda x: (jnp.linalg.norm(x[1] - x[0]) - rest) ** 2
        x = solve(fun, start, optax.sgd(0.1), tol=1e-5).params
        return jnp.linalg.norm(x[1] - x[0])

    starts = RNG.normal(size=(4, 2, 3))
    slopes = jax.jit(jax.vmap(jax.grad(length), (None, 0)))(0.96, starts)
    np.testing.assert_allclose(slopes, 1, rtol=1e-6)


def decay(k, adjoint):
    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    return diffrax.diffeqsolve(
        term, diffrax.Euler(), 0, 1, 0.125, 1.0, k, adjoint=adjoint
    ).ys[0]


@pytest.mark.slow
def test_an_ode_with_a_backsolved_gradient_is_checked():
    target = (1 - 0.7 / 8) ** 8
    fun = lambda k: (decay(k, diffrax.BacksolveAdjoint()) - target) ** 2
    result = oe.minimize(fun, 0.1, optax.sgd(1.0))
    assert result.success and result.params == pytest.approx(0.7, rel=1e-3)


@pytest.mark.slow
def test_an_ode_whose_gradient_has_no_reverse_derivative():
    adjoint = diffrax.RecursiveCheckpointAdjoint()

    def rate(a):
        fun = lambda k: (decay(k, adjoint) - decay(0.7 * a, adjoint)) ** 2
        return solve(fun, 0.1, optax.sgd(1.0), tol=1e-5).params

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rate))(1.0), 0.7, rtol=2e-3)


@pytest.mark.slow
def test_weak_directions_of_a_large_flat_minimum_are_kept_or_the_derivative_is_nan():
    size, rng = MAX_DENSE + 44, np.random.default_rng(0)

    @jax.jit
    def both_modes(rows, v):
        fun = lambda x, t: jnp.sum((rows @ (x - t)) ** 2)
        at = lambda t: solve(fun, v, optax.sgd(0), args=(t,), tol=1, max_steps=0).params
        return jax.jvp(at, (v,), (v,))[1], jax.vjp(at, v)[1](v)[0]

    for flat, weakest, spread in [(1, 1e-2, 0), (6, 0.1, 0.5), (200, 0.01, 0), (6, 0.3, 2)]:
        rows = np.linalg.qr(rng.normal(size=(size, size)))[0]
        rows *= np.geomspace(1, weakest, size)[:, None] * (np.arange(size) >= flat)[:, None]
        rows *= 10 ** rng.uniform(-spread, spread, (1, size))
        v = rng.normal(size=size)
        found = np.array(both_modes(rows, v))
        if spread < 2 or not np.isnan(found).all():
            exact = np.linalg.pinv(rows[flat:]) @ rows[flat:] @ v
            np.testing.assert_allclose(found, [exact, exact], atol=2e-2)


@pytest.mark.slow
def test_a_flat_minimum_of_the_check_is_no_saddle_for_the_derivative(x64):
    def edge(radius, start):
        def energy(atoms):
            first, second = np.triu_indices(4, 1)
            ratio = radius / jnp.linalg.norm(atoms[first] - atoms[second], axis=1)
            return jnp.sum(ratio**12 - ratio**6)

        atoms = solve(energy, start).params
        return jnp.linalg.norm(atoms[0] - atoms[1])

    starts = np.eye(4, 3) + 0.1 * np.random.default_rng(1).normal(size=(64, 4, 3))
    slopes = jax.jit(jax.vmap(jax.grad(edge), (None, 0)))(1.0, starts)
    np.testing.assert_allclose(slopes, 2 ** (1 / 6), rtol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_leaves_the_other_derivatives_exact(mode):
    def outputs(w):
        fun = lambda x: (w * jnp.sqrt(x[0]) + (x[1] - w**2) ** 2 + w**3, jnp.sqrt(x).sum())
        result = solve(fun, jnp.array([0.1, 1]), bounds=(0, None), has_aux=True)
        return jnp.hstack([result.params, result.value, result.aux])

    np.testing.assert_allclose(jax.jit(mode(outputs))(2.0), [0, 4, 12, 1], rtol=1e-3)


@pytest.mark.slow
def test_a_stiff_convex_fit_has_its_derivative_up_to_the_stated_condition_number():
    y, dy = 1 + np.random.default_rng(0).normal(size=(2, 400)).astype("float32")
    fun = lambda x, y, weight: jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x) ** 2)

    @jax.jit
    def derivative(weight):
        at = lambda y: solve(fun, jnp.zeros(400), args=(y, weight)).params
        return jax.jvp(at, (y,), (dy,))[1]

    differences = np.diff(np.eye(400), axis=0)
    for condition in (1e3, 1e4, 1.2e5, 4e5):
        exact = np.linalg.solve(
            np.eye(400) + condition / 4 * differences.T @ differences, dy
        )
        np.testing.assert_allclose(derivative(condition / 4), exact, rtol=1e-3)

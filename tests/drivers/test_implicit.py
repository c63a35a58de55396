"""`implicit_diff=True`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)) * [1, 30, 0.1], RNG.normal(size=30)


def ridge(penalty, y):
    return jnp.linalg.solve(X.T @ X + penalty * np.eye(3), X.T @ y)


def solve(fun, start, optimizer=None, **options):
    return oe.minimize(fun, start, optimizer, implicit_diff=True, **options)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_ridge_regression_in_args_and_in_a_closure_under_vmap(mode):
    def fitted(penalty, y):
        fun = lambda w, y: jnp.sum((X @ w - y) ** 2) + penalty * w @ w
        return solve(fun, jnp.zeros(3), args=(y,)).params

    slopes = lambda f: jax.jit(jax.vmap(mode(f, (0, 1)), (0, None)))(jnp.array([0.1, 5]), Y)
    assert_trees_close(slopes(fitted), slopes(ridge), rtol=2e-3, atol=1e-5)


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

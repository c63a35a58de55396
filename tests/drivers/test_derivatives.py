"""Derivatives of a run, in every mode and setting, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import quick

SCALES = jnp.array([1.0, 0.5])
SETTINGS = {
    "jit": lambda f, a: sum(jax.jit(f)(a * c) for c in (1.0, 0.5)),
    "vmap": lambda f, a: jax.vmap(f)(a * SCALES).sum(),
    "scan": lambda f, a: jax.lax.scan(lambda s, c: (s + f(a * c), None), 0.0, SCALES)[0],
    "map": lambda f, a: jax.lax.map(lambda c: f(a * c), SCALES).sum(),
}


def forward(f):
    return lambda a: jax.jvp(f, (a,), (jnp.ones_like(a),))[1]


@pytest.mark.parametrize("setting", quick(SETTINGS, "jit"))
@pytest.mark.parametrize("implicit_diff", quick([False, True], False))
def test_first_and_second_derivatives_in_both_modes(setting, implicit_diff):
    @jax.jit
    def cube(t):  # One step lands on t², so the steps and the minimum agree.
        options = {"max_steps": 2, "tol": 1e-6, "implicit_diff": implicit_diff}
        fun = lambda z: (z - t**2) ** 2 / 2
        return oe.minimize(fun, 0.0, optax.sgd(1.0), **options).params ** 3

    total = lambda a: SETTINGS[setting](cube, a)  # (1 + 1/64)·a⁶
    for outer, inner in itertools.product((forward, jax.grad), repeat=2):
        if outer is forward:
            first, second = jax.jvp(inner(total), (2.0,), (1.0,))
        else:
            first, second = jax.value_and_grad(inner(total))(2.0)
        np.testing.assert_allclose([first, second], [195, 487.5], rtol=1e-5)


@pytest.mark.slow
def test_a_third_derivative_of_a_minimum_inside_a_scan():
    def log(a):
        fun = lambda x: jnp.exp(x) - a * x
        options = {"max_steps": 0, "tol": 1e-5, "implicit_diff": True}
        return oe.minimize(fun, jnp.log(2.0), optax.sgd(0.1), **options).params

    mapped = lambda a: jax.lax.map(log, a * jnp.ones(1))[0]
    assert jax.grad(jax.grad(jax.grad(mapped)))(2.0) == pytest.approx(2 / 2**3, rel=1e-4)


@pytest.mark.slow
def test_second_derivatives_of_steps_that_stop_short():
    def final(rate, a):
        fun = lambda x: (x - a) ** 2 / 2
        return oe.minimize(fun, 0.0, oe.ell_gd(oe.Constant(1 / rate)), max_steps=3).params

    exact = lambda rate, a: a * (1 - (1 - rate) ** 3)
    ours, theirs = (jax.jit(jax.hessian(f, (0, 1)))(0.2, 3.0) for f in (final, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_forward_mode_goes_twice_through_a_line_search():
    options = {"tol": 1e-5, "implicit_diff": False}
    solve = lambda a: oe.minimize(lambda x: (x - a**2) ** 2, 0.0, **options).params
    assert jax.jacfwd(jax.jacfwd(solve))(2.0) == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_a_fit_whose_loss_holds_another_fit():
    def inner(t):
        fun = lambda z: (z - t) ** 2 / 2
        options = {"max_steps": 2, "tol": 1e-6, "implicit_diff": True}
        return oe.minimize(fun, 0.0, optax.sgd(1.0), **options).params

    def outer(a):
        fun = lambda t: (jax.lax.map(inner, t[None])[0] - a) ** 2 / 2
        options = {"max_steps": 2, "tol": 1e-6, "implicit_diff": True}
        return oe.minimize(fun, 0.0, optax.sgd(1.0), **options).params

    assert jax.grad(outer)(2.0) == pytest.approx(1)


def test_closed_over_integers_and_keys_survive_a_derivative_outside_jit():
    @jax.jit
    def final(a, index, key):
        fun = lambda x: (x - a[index] * (1 + 0 * jax.random.normal(key))) ** 2 / 2
        return oe.minimize(fun, 0.0, optax.sgd(0.5), max_steps=2, tol=0).params

    slopes = jax.grad(final)(jnp.ones(2), 1, jax.random.key(0))
    np.testing.assert_allclose(slopes, [0, 0.75])


def test_a_known_ell_and_a_tol_need_no_while_loop():
    fun, ell = lambda x, *rows: jnp.sum(jnp.cosh(x)), oe.Affine(1, 1)
    options = {"key": jax.random.key(0), "batch_size": 4, "microbatch_size": 2}
    for run in (
        lambda x: oe.minimize(fun, x, oe.ell_gd(ell), tol=1e-3),
        lambda x: oe.minimize_stochastic(
            fun, x, oe.ell_sgd(ell), jnp.ones(8), max_steps=99, tol=1e-3, **options
        ),
    ):
        program = str(jax.make_jaxpr(run)(jnp.ones(3)))
        assert "scan[" in program and "while[" not in program


@pytest.mark.parametrize("tol", [0.0, 0.1])
@pytest.mark.slow
def test_the_derivative_of_the_records(tol):
    def records(rate):
        options = {"record": lambda it: it.params, "record_every": 3, "tol": tol}
        result = oe.minimize(
            lambda x: x**2 / 2, 1.0, optax.sgd(rate), max_steps=14, **options
        )
        return result.trace.records

    steps = np.minimum(np.arange(0, 15, 3), 4 if tol else 99)  # x is (1 − rate) ** steps.
    expected = -steps * 0.5 ** (steps - 1.0)
    np.testing.assert_allclose(jax.jacrev(records)(0.5), expected, rtol=1e-5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.adaptive.runs import evaluations, rosenbrock, run
from tests.helpers import (
    Counted,
    assert_trees_close,
    barrier,
    two_exponentials,
    x_minus_log,
)

ADAPTIVE = oe.adaptive_ell_gd()


@pytest.mark.parametrize("has_aux", [False, True])
def test_an_accepted_first_trial_costs_one_evaluation(has_aux):
    fun = Counted(lambda x: (rosenbrock(x), x) if has_aux else rosenbrock(x))
    result = oe.minimize(
        fun,
        jnp.array([-1.2, 1.0]),
        ADAPTIVE,
        max_steps=20,
        tol=1e-5,
        has_aux=has_aux,
        record=lambda it: it.opt_state.num_trials,
    )
    trials = result.trace.records
    assert np.sum(trials == 1) > 10
    # The start and the end are evaluated too. An auxiliary output is not computed for
    # records that ignore it unless, as here, the function has a side effect.
    assert fun.runs == 1 + trials.sum() + has_aux * 22


def test_on_a_quadratic_it_is_the_conjugate_gradient_method(x64):
    curvatures = np.geomspace(1, 100, 6)
    result = run(lambda x: curvatures @ x**2, np.ones(6), 100, ADAPTIVE, tol=1e-7)
    assert result.success
    assert result.num_steps <= 6 + 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "start", "rho"),
    [
        (lambda x: x**2 + 1e4, 30.0, 0),
        (lambda x: x**4, 100.0, 2 / 3),
        (two_exponentials, 40.0, 1),
        (barrier, 1e-9, 2),
        (lambda x: x - jnp.sqrt(x), 1e-14, 3),
    ],
)
def test_the_learned_ell_is_the_local_curvature(x64, fun, start, rho):
    result = run(fun, start, 2 if rho else 1, ADAPTIVE)
    state, curvature = result.opt_state, jax.hessian(fun)(result.params)
    assert state.ell_exponent == pytest.approx(rho, abs=0.02)
    learned = state.ell(result.grad_norm * np.array([1, 2]))
    np.testing.assert_allclose(learned, [curvature, 2**rho * curvature], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-2.9, 1e6, 1e12])
def test_a_constant_in_f_costs_little(x64, offset):
    result = run(lambda x: x_minus_log(x) + offset, 3.0, 100, ADAPTIVE, tol=1e-6)
    assert result.success
    assert evaluations(result) < 25


def test_a_first_guess_lost_in_rounding_grows():
    result = run(lambda x: (x - 1e6) ** 2 - 9999.999, 1e6 + 100, 100, ADAPTIVE)
    assert (result.success, result.params) == (True, 1e6)


@pytest.mark.slow
def test_a_resumed_run_equals_one_long_run():
    go = lambda x, n: oe.minimize(rosenbrock, x, ADAPTIVE, max_steps=n, tol=1e-5)
    start = jnp.array([-1.2, 1.0])
    assert_trees_close(go(go(start, 9), 9).opt_state, go(start, 18).opt_state, rtol=0)


def test_a_step_onto_a_zero_gradient_leaves_ell_known():
    result = run(lambda x: 2 * x**2, 1.0, 1, ADAPTIVE)
    assert result.grad_norm == 0
    np.testing.assert_allclose(result.opt_state.ell(np.array([0.0, 5.0])), 4, rtol=1e-5)

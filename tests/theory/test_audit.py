import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell.theory import audit
from tests.functions import FUNCTIONS
from tests.helpers import BARRIER_ELL, barrier, half_square, two_exponentials


def run(fun, start, ell, max_steps=60, **options):
    return oe.minimize(fun, start, oe.ell_gd(ell, **options), max_steps=max_steps, tol=0.0)


@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.slow
def test_float32_passes_a_proved_ell_and_catches_a_small_one(f):
    @jax.jit
    def verdicts(factor, x):
        ell = lambda s: factor * f.ell(s)
        return audit(ell, run(f, x, ell, 2000), convex=f.convex)

    sweep = jax.vmap(jax.vmap(verdicts, (None, 0)), (0, None))
    report = sweep(jnp.array([1, 0.05]), f.draw(20, 3))
    assert report.holds[0].all()
    assert report.num_informative[0].min() > 0
    assert not report.holds[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("x64_on", [False, True])
@pytest.mark.parametrize(
    ("fun", "ell", "starts"),
    [
        (two_exponentials, oe.Affine(3.3, 1), (-80, 80)),
        (barrier, BARRIER_ELL, (0.099999, 0.0999999)),
        (lambda x: jnp.cosh(x) - 1, oe.Affine(1, 1), (-0.01, 0.01)),
        (lambda x: x**2 / 2 - 1000 * x + 5e5, oe.Constant(1), (990, 1010)),
        (lambda x: x**2 / 2 + 1e6, oe.Constant(1.5), (-9, 9)),
        (lambda x: 1e-20 * x**2, oe.Constant(2e-20), (-9, 9)),
    ],
)
def test_rounding_raises_no_false_alarm(x64_on, fun, ell, starts):
    with jax.enable_x64(x64_on):
        result = jax.vmap(lambda x: run(fun, x, ell, 300))(np.linspace(*starts, 100))
        assert audit(ell, result, convex=True).holds.all()


@pytest.mark.parametrize("l0", [0.6, 0.4, 0.99])
def test_a_small_constant_is_refuted_at_once_by_the_right_amount(l0):
    report = audit(oe.Constant(l0), run(half_square, 1.0, oe.Constant(l0)))
    assert (report.holds, report.first_failure) == (False, 0)
    np.testing.assert_allclose(report.shortfall, (1 - l0) / l0**2 / 2, rtol=1e-4)
    assert "Refuted: step 0" in repr(report)


def test_a_late_failure_is_found_after_a_huge_start_and_a_resume():
    ell = oe.Affine(0.5, 1)  # Valid until the gradient is small.
    long = run(two_exponentials, 80.0, ell, 200)
    resumed = run(two_exponentials, run(two_exponentials, 80.0, ell, 50), ell, 150)
    step = audit(ell, long).first_failure
    assert audit(ell, resumed).first_failure == step > 100
    assert long.trace.grad_norm[step] < 10


def test_leaving_the_domain_fails_with_one_verdict_per_lane():
    ells = oe.Power(800.0, 2.0, np.array([2.0, 1.0]))
    report = audit(
        ells, jax.vmap(lambda rho: run(barrier, 1e-7, oe.Power(800, 2, rho)))(ells.rho)
    )
    assert report.holds.tolist() == [True, False]
    assert report.first_failure.tolist() == [-1, 0]
    assert report.shortfall.tolist() == [0, np.inf]
    assert "1 of 2" in report.message


def test_a_rising_gradient_matters_only_if_convex():
    ell = oe.Constant(1)
    result = run(jnp.cos, 0.1, ell)
    passed, refuted = audit(ell, result), audit(ell, result, convex=True)
    assert (passed.holds, passed.first_rise) == (True, None)
    assert "no proof" in passed.message
    assert (refuted.holds, refuted.first_failure, refuted.first_rise) == (False, -1, 0)
    assert "not convex" in refuted.message


def test_the_integral_free_step_has_its_own_promise():
    ell = oe.Power(1, 1, 4)
    result = run(half_square, 3.0, ell, integral_free=True)
    assert audit(ell, result, integral_free=True).holds
    assert not audit(ell, result).holds


def test_steps_below_rounding_are_inconclusive_unless_the_error_is_given():
    ell = oe.Constant(0.6)
    result = run(half_square, 1e-4, ell)
    assert audit(ell, result).message.startswith("Inconclusive")
    assert not audit(ell, result, value_error=1e-14).holds


def test_bad_input_is_named():
    ell = oe.Constant(1)
    with pytest.raises(TypeError, match="`result`"):
        audit(ell, 1.0)
    with pytest.raises(ValueError, match=r"`result`.*ell_gd"):
        audit(ell, oe.minimize(half_square, 1.0, optax.sgd(0.1), max_steps=1))
    with pytest.raises(ValueError, match=r"`ell`.*lanes"):
        audit(oe.Constant(np.ones(3)), run(half_square, 1.0, ell))

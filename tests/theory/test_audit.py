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
    with pytest.raises(ValueError, match="`integral_free`"):
        audit(ell, result)


def test_steps_below_rounding_are_inconclusive_unless_the_error_is_given():
    ell = oe.Constant(0.6)
    result = run(half_square, 1e-4, ell)
    assert audit(ell, result).message.startswith("Inconclusive")
    assert not audit(ell, result, value_error=1e-14).holds


def test_the_truth_value_and_the_words_claim_only_what_was_seen():
    verdict = lambda l0, *start: audit(oe.Constant(l0), run(*start, oe.Constant(l0), 80))
    assert verdict(1, half_square, 1.0) and not verdict(0.9, half_square, 1.0)
    hidden = lambda x: (x[0] - 1000) ** 2 + 0.495 * x[1] ** 2  # It rises on 79 steps.
    report = verdict(0.99, hidden, jnp.array([1000.1, 30]))
    assert "number 1. Nothing is known" in report.message and "fell" not in report.message

    ells, starts = oe.Constant.grid([0.6, 2]), jnp.array([1e-4, 1])
    lanes = jax.vmap(lambda ell: jax.vmap(lambda x: run(half_square, x, ell))(starts))(ells)
    report = audit(ells, lanes)
    assert report.holds.tolist() == [[True, False], [True, True]]
    assert report.message.startswith("ℓ held in 1 of 4 lanes; 1 failed; 2 inconclusive.")
    with pytest.raises(ValueError, match="ambiguous"):
        bool(report)


@pytest.mark.slow
def test_a_run_of_another_ell_or_optimizer_refutes_nothing():
    ell, ells = oe.Affine(1, 1), oe.Affine.grid(1, [1, 5])
    lanes = jax.vmap(lambda ell: oe.minimize(jnp.cosh, 5.0, oe.ell_gd(ell), tol=1e-3))(ells)
    swapped = jax.tree.map(jnp.flip, ells)
    assert audit(ells, lanes).holds.all()
    for other, result in (ell, lanes[1]), (swapped, lanes):
        with pytest.raises(ValueError, match="another step size"):
            audit(other, result)
        report = jax.jit(audit)(other, result)
        assert not report.holds.any() and "not audited" in report.message.lower()

    chain = lambda last: optax.chain(oe.scale_by_ell_smoothness(ell), last)
    descend = lambda optimizer: oe.minimize(jnp.cosh, 5.0, optimizer, max_steps=9, tol=0)
    with pytest.raises(ValueError, match="a chain"):
        audit(ell, descend(chain(optax.adam(0.1))))
    assert audit(ell, descend(chain(optax.sgd(1.0))))


def test_bad_input_is_named():
    ell = oe.Constant(1)
    with pytest.raises(TypeError, match="`result`"):
        audit(ell, 1.0)
    with pytest.raises(ValueError, match=r"`result`.*ell_gd"):
        audit(ell, oe.minimize(half_square, 1.0, optax.sgd(0.1), max_steps=1))
    with pytest.raises(ValueError, match=r"`ell`.*lanes"):
        audit(oe.Constant(np.ones(3)), run(half_square, 1.0, ell))

"""Where ℓ bends sharply the quadrature misses γ. Audits and budgets must follow it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from optax_ell import theory
from optax_ell._ell.step import Options
from optax_ell.theory._stairs import promise
from tests.helpers import half_square

KINK = lambda s: 1 + 1000 * jnp.maximum(0, s - 1)
CLIFF = lambda s: 50 + 1e12 * jnp.maximum(0, s - 1.00002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ell", "dtype", "options"),
    [
        (KINK, "float64", {}),
        (KINK, "float32", {}),
        (oe.Power(1, 1, 2000), "float64", {}),
        (oe.Power(1, 1, 8), "float64", {"num_nodes": 2}),
    ],
    ids=["float64", "float32", "steep family", "short rule"],
)
def test_the_audit_passes_a_valid_ell_and_still_refutes_a_small_one(
    x64, ell, dtype, options
):
    def holds(curvature, s):
        fun = lambda x: curvature * half_square(x)
        result = oe.minimize(fun, s / curvature, oe.ell_gd(ell, **options), max_steps=4)
        return theory.audit(ell, result, **options).holds

    sweep = jax.jit(jax.vmap(jax.vmap(holds, (None, 0)), (0, None)))
    valid, small = sweep(np.array([1, 1.2], dtype), np.linspace(0.5, 1, 200, dtype=dtype))
    assert valid.all()
    assert small.mean() < 0.1


def worst_fall(s, step, jump, height):
    """Lemma 4.5 in closed form, for an ℓ that jumps from 1 to `height`."""
    before = np.clip(jump / s - 1, 0, step)
    after = step - before
    return s**2 * (before - before**2 / 2 + (1 - before) * after - height * after**2 / 2)


@pytest.mark.parametrize("height", [3.0, 1e6])
def test_the_promise_is_just_below_the_closed_form(x64, height):
    ell, s = lambda s: jnp.where(s < 1, 1.0, height), np.linspace(0.4, 1.1, 500)
    promised = jax.jit(jax.vmap(lambda s: promise(ell, s, Options(), convex=False)))(s)
    exact = worst_fall(s, np.asarray(oe.step_size(ell, s)), 1, height)
    assert np.all(promised <= exact + 1e-12)
    if height == 3:
        np.testing.assert_allclose(promised, exact, rtol=0.02)
    else:
        assert exact.min() < 0  # A step may raise f.


@pytest.mark.slow
def test_the_budgets_follow_a_step_that_falls_far_short(x64):
    fun = lambda x: (jnp.logaddexp(50 * x, -50 * x) - np.log(2)) / 50
    result = oe.minimize(fun, 0.6, oe.ell_gd(CLIFF), max_steps=100)
    # The slope is 1 down to x = 0.2, and the steps stay as they are.
    needed, gap = 0.4 / ((0.6 - result.params) / 100), fun(0.6)
    assert needed > 1e10
    count = theory.steps_nonconvex(CLIFF, gap=gap, tol=0.1, grad_bound=1)
    assert needed < count < 4 * needed
    count = theory.steps_convex(
        CLIFF, gap=gap, distance=0.6, initial_grad_norm=1, value_tol=0.1
    )
    assert needed < count < 4 * needed
    # Here the cliff lies just above the largest batch gradient, 5/4 of the bound.
    noisy = {"gap": gap, "tol": 0.1, "sigma": 0, "failure_probability": 0.1}
    steps = theory.stochastic_budget(CLIFF, grad_bound=0.8, **noisy).steps
    step = oe.step_size(CLIFF, 1.0) / 5 / theory.ratio(CLIFF, grad_bound=0.8)
    assert steps >= float(gap / (7 / 16 * 0.8**2 * step))


@pytest.mark.parametrize(
    "options", [{}, {"num_nodes": 3}, {"integral_free": True}], ids=str
)
def test_the_budget_covers_the_worst_fall_of_the_steps_taken(x64, options):
    ell, s = lambda s: jnp.where(s < 1, 1.0, 5.0), np.linspace(0.5, 3, 5000)
    steps = np.array([oe.step_size(ell, s.astype(t), **options) for t in "fd"])
    tight = 1e6 / worst_fall(s, steps, 1, 5).min()
    count = theory.steps_nonconvex(ell, gap=1e6, tol=0.5, grad_bound=3, **options)
    assert tight <= count <= 2 * tight


def test_no_budget_is_given_where_a_step_may_raise_f():
    ell = lambda s: jnp.where(s < 1, 1.0, 1e6)
    with pytest.raises(ValueError, match=r"`ell`.*convex=True.*integral_free=True"):
        theory.steps_nonconvex(ell, gap=1, tol=0.5, grad_bound=100)
    with pytest.raises(ValueError, match="`grad_bound`"):
        theory.steps_nonconvex(oe.Affine(1, 1), gap=1, tol=0.5, num_nodes=1)


def test_no_ell_guards_a_boundary_where_f_and_its_gradient_stay_finite():
    fun, ell = lambda x: jnp.where(x > 0, (x + 1) ** 2 / 2, np.nan), oe.Constant(1)
    report = theory.audit(ell, oe.minimize(fun, 1.0, oe.ell_gd(ell), max_steps=3))
    assert (report.first_failure, report.shortfall) == (0, np.inf)
    assert "boundary" in report.message

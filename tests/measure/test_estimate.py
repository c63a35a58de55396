"""`measure_curvature`, `fit_ell` and `estimate_ell`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import barrier, half_square, quick, two_exponentials, x_minus_log

KEY = jax.random.key(0)


def test_the_spectral_norm_of_indefinite_hessians():
    matrices = np.random.default_rng(0).normal(size=(12, 40, 40))
    shifts = np.linspace(-6, 6, 12)[:, None, None] * np.eye(40)
    matrices = matrices + matrices.transpose(0, 2, 1) + shifts
    matrices[0] = np.diag([5.0, -5.0] * 20)  # Lanczos ends after two steps.
    matrices[1] *= 1e30

    def measure(a):
        fun = lambda p: (x := jnp.concatenate([p["a"], p["b"].ravel()])) @ a @ x / 2
        return oe.measure_curvature(fun, {"a": np.ones(10), "b": np.ones((5, 6))}, key=KEY)

    grad_norms, hessian_norms = jax.vmap(measure)(matrices)
    np.testing.assert_allclose(hessian_norms, np.linalg.norm(matrices, 2, (1, 2)), 5e-3)
    np.testing.assert_allclose(grad_norms, np.linalg.norm(matrices.sum(2), axis=1), 1e-5)


def test_complex_parameters_and_points_outside_the_domain():
    fun = lambda z, c: c * z.real * z.imag + z.real**2  # Eigenvalues 1 ± √(1 + c²).
    norm = oe.measure_curvature(fun, 1j, key=KEY, args=(3.0,))[1]
    assert norm == pytest.approx(1 + 10**0.5)
    assert np.isnan(oe.measure_curvature(x_minus_log, -1.0, key=KEY)).all()


@pytest.mark.slow
def test_a_million_parameters_take_a_few_copies_of_memory():
    x = jnp.linspace(-1, 2, 10**6)

    def compiled(function, **options):
        run = lambda x: function(two_exponentials, x, key=KEY, **options)
        program = jax.jit(run).lower(x).compile()
        return program, program.memory_analysis().temp_size_in_bytes / x.nbytes

    measure, copies = compiled(oe.measure_curvature, num_products=60)
    assert measure(x)[1] == pytest.approx(np.exp(2) + np.exp(-1), rel=2e-3)
    assert copies < 12
    assert compiled(oe.estimate_ell, num_products=60)[1] < 25


@pytest.mark.parametrize(
    ("phi", "starts", "rho"),
    [
        (lambda x: x**2 * jnp.linspace(1, 9, x.size), (5, 9), 0),
        (lambda x: x**4, (9, 20), 2 / 3),
        (two_exponentials, (9, 12), 1),
        (barrier, (1e-6, 1e-5), 2),
        (lambda x: x / 2 - jnp.sqrt(x), (1e-12, 1e-11), 3),
    ],
)
@pytest.mark.slow
def test_known_exponents_are_recovered_and_the_estimate_is_safe(phi, starts, rho):
    fun = lambda x: jnp.sum(phi(x))

    @jax.jit
    @jax.vmap
    def trial(start):
        ell, (s, h) = oe.estimate_ell(fun, start, key=KEY, return_points=True)
        result = oe.minimize(fun, start, oe.ell_gd(ell), max_steps=3000, tol=1e-2)
        return (
            ell.rho,
            jnp.min(ell(s) / h),
            result.success,
            oe.theory.audit(ell, result).holds,
        )

    starts = np.random.default_rng(0).uniform(*starts, (8, 5))
    starts[:3] = starts[:3, :1]  # In effect, one dimension.
    rhos, margins, success, holds = trial(starts)
    np.testing.assert_allclose(rhos, rho, atol=0.15)
    np.testing.assert_allclose(margins, 1.5, rtol=1e-3)
    assert success.all() and holds.all()


@pytest.mark.slow
def test_an_estimate_serves_ell_sgd_and_the_theory():
    ell = oe.estimate_ell(two_exponentials, 20.0, key=KEY)
    assert oe.theory.ratio(ell) == pytest.approx(2, rel=0.1)
    assert oe.ell_sgd(ell).update(1.0, oe.ell_sgd(ell).init(1.0))[0] < 0
    assert oe.theory.steps_nonconvex(ell, gap=1, tol=1) < 30


@pytest.mark.parametrize("rho", [0.5, 1, 2.5])
def test_the_fit_is_a_tight_envelope_and_no_regression_line(rho):
    rng = np.random.default_rng(0)
    s = 10 ** rng.uniform(-3, 6, 400)
    truth = 7 + 0.3 * s**rho
    h = truth * rng.uniform(0, 1, 400) ** 2
    s, h = np.append(s, [np.nan, 1, 0, 1]), np.append(h, [1, np.inf, 6, 0])
    ell = oe.fit_ell(s, h, margin=1.0)
    assert ell.rho == pytest.approx(rho, abs=0.05)
    assert np.all(ell(s[:400]) >= h[:400] * (1 - 1e-4))
    np.testing.assert_allclose(ell(s[:400]), truth, rtol=0.25)


def test_a_narrow_range_gives_a_constant_unless_rho_is_known():
    s, h = np.array([1.0, 1.5, 2.0]), np.array([3.0, 4.0, 6.0])
    with pytest.warns(UserWarning, match="too little to fix rho"):
        ell = oe.fit_ell(s, h)
    np.testing.assert_allclose(jax.tree.leaves(ell), [9, 0, 0], rtol=1e-6)
    ell = oe.fit_ell(s, h, rho=1, margin=1)
    assert (ell.rho, ell.l1 > 0) == (1, True)
    assert np.all(ell(s) >= h - 1e-5)


@pytest.mark.slow
def test_a_start_at_the_optimum_gives_its_curvature():
    with pytest.warns(UserWarning, match="farther from the optimum"):
        ell = oe.estimate_ell(half_square, jnp.zeros(3), key=KEY)
    np.testing.assert_allclose(jax.tree.leaves(ell), [1.5, 0, 0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "error", "names"),
    [
        (
            lambda: oe.estimate_ell(jnp.sum, jnp.ones(2), key=KEY),
            ValueError,
            "no curvature",
        ),
        (lambda: oe.estimate_ell(barrier, 1.0, key=KEY), ValueError, "`params` inside"),
        (lambda: oe.estimate_ell(barrier, 0.01, key=0), TypeError, "`key`"),
        (
            lambda: oe.estimate_ell(barrier, 0.01, key=KEY, margin=0.5),
            ValueError,
            "`margin`",
        ),
        (
            lambda: oe.measure_curvature(abs, 1, key=KEY, num_products=0),
            ValueError,
            "`num_p",
        ),
        (lambda: oe.fit_ell([1, 9], [0, 0]), ValueError, "`hessian_norms`"),
        (lambda: oe.fit_ell([1, 9], [1]), ValueError, "one entry per point"),
        (lambda: oe.fit_ell([], []), ValueError, "at least one"),
        (lambda: oe.fit_ell([1, -9], [1, 1]), ValueError, "`grad_norms`"),
        (lambda: oe.fit_ell([1, 9], [1, 1], rho=-1), ValueError, "`rho`"),
    ],
)
def test_bad_input_is_named(call, error, names):
    with pytest.raises(error, match=names):
        call()


def test_a_result_is_no_start():
    result = oe.minimize(half_square, 1.0, oe.ell_gd(oe.Constant(1)), max_steps=0)
    with pytest.raises(TypeError, match=r"result\.params"):
        oe.estimate_ell(half_square, result, key=KEY)


def test_under_jit_a_failed_fit_is_nan():
    assert np.isnan(jax.jit(oe.fit_ell)(jnp.ones(2), jnp.zeros(2)).l0)


@pytest.mark.slow
def test_a_plain_exponent_is_kept_where_a_smaller_one_would_fit_the_bend_better():
    ell = oe.estimate_ell(lambda x: x - jnp.sqrt(x), 1e-10, key=jax.random.key(0))
    assert ell.rho == pytest.approx(3, abs=0.03)  # f″ = 2(1 + |f′|)³


@pytest.mark.slow
def test_the_descent_finds_the_well_whatever_constant_is_added():
    morse = lambda r: -76 + 0.2 * (1 - jnp.exp(-1.2 * (r - 1.4))) ** 2
    _, (_, curvatures) = oe.estimate_ell(
        morse, 0.7, key=jax.random.key(0), return_points=True
    )
    assert curvatures[-1] == pytest.approx(0.4 * 1.2**2, rel=1e-3)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_a_lane_with_an_rbg_key_measures_what_it_would_alone(impl):
    fun = lambda x: jnp.arange(9.0) @ x**2
    measure = lambda key: oe.measure_curvature(fun, jnp.ones(9), key=key, num_products=1)[1]
    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    np.testing.assert_allclose(jax.vmap(measure)(keys), [*map(measure, keys)], rtol=1e-5)


@pytest.mark.parametrize("power", quick([3, 4, 6, 8], 4))
def test_where_the_hessian_vanishes_the_estimate_keeps_up_with_the_textbook(power):
    fun = lambda x: jnp.sum(x**2) ** (power / 2)

    @jax.jit
    @jax.vmap
    def trial(start, tol):
        ell, (s, h) = oe.estimate_ell(fun, start, key=KEY, rho=1, return_points=True)
        run = lambda ell: oe.minimize(fun, start, oe.ell_gd(ell), max_steps=9999, tol=tol)
        ours, textbook = run(ell), run(oe.Affine(power, power - 1))
        # At exactly 0, JAX's Hessian of ‖x‖³ is NaN.
        covered = (
            jnp.all(ell(s) >= 1.499 * h, where=s > 0) & oe.theory.audit(ell, ours).holds
        )
        return covered & ours.success, ours.num_steps / textbook.num_steps

    # The textbook's pair is for a unit scale, and the fit has none. So the two part ways.
    sizes, tols = np.meshgrid([1.0, 3.0, 20.0] if power == 4 else [1.0], [1e-2, 1e-4])
    sound, ratios = trial(np.outer(sizes, np.ones(3)), tols.ravel())
    assert sound.all() and ratios.max() <= 3


@pytest.mark.parametrize("rho", [None, 1])
def test_the_fit_follows_the_units_of_the_loss(rho):
    rng, x = np.random.default_rng(0), np.geomspace(1e-4, 10, 50)
    for ridge in (0, 1e-4, 1):
        s, h = 4 * x**3 + ridge * x, (12 * x**2 + ridge) * rng.uniform(0.8, 1, 50)
        unit = oe.fit_ell(s, h, rho=rho)
        for k in (1e-6, 1e6):
            ell = oe.fit_ell(k * s, k * h, rho=rho)
            expected = k * unit.l0, k ** (1 - unit.rho) * unit.l1, unit.rho
            np.testing.assert_allclose(jax.tree.leaves(ell), expected, rtol=0.03)


@pytest.mark.slow
def test_a_weak_ridge_is_no_vanishing_hessian():
    @jax.vmap
    def trial(scale, ridge, start):
        f, x = lambda x: scale * ((x @ x) ** 2 + ridge * (x @ x)), jnp.full(3, start)
        return oe.minimize(f, x, oe.ell_gd(oe.estimate_ell(f, x, key=KEY, rho=1))).success

    assert jax.jit(trial)(*jnp.array([[1, 1e-3], [1e-4, 1e-2], [3, 10]])).all()


def test_a_masked_pair_is_left_out_and_a_masked_bound_is_refused():
    s = np.geomspace(0.01, 100, 20)
    h = np.ma.masked_greater(np.r_[1 + s[:-1], 1e6], 1e5)
    assert oe.fit_ell(s, h).rho == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="`bounds` has masked"):
        oe.minimize(half_square, s, bounds=(None, h))
    with pytest.raises(ValueError, match="`grad_bound` has masked"):
        oe.ell_sgd(lambda s: 1 + s, grad_bound=h[-1])


def test_the_probe_does_not_underflow_in_a_loss_that_casts_to_float16():
    loss = lambda w: 1e-4 * jnp.sum(w.astype(jnp.float16).astype(jnp.float32) ** 2) / 2
    norm = oe.measure_curvature(loss, jnp.ones(10**6), key=KEY)[1]
    assert norm == pytest.approx(1e-4, rel=0.02)

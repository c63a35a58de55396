import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import exact_ell, exact_step

POLYNOMIAL = [
    oe.Constant(3),
    oe.Affine(1, 1),
    oe.Affine(1e-6, 1e4),
    oe.Power(800, 2, 2),
    oe.Power(1, 3, 2 / 3),
    oe.Power(1, 1, 4),
    oe.Power(1, 1, 8),
    oe.Power(1, 1, 40),
    oe.Power(2, 0, 3),
    oe.Power(2, 5, 0),
]
NORMS = [0, 1e-30, 1e-3, 0.51, 0.6, 0.7, 0.85, 1, 14, 3e4, 1e12, 1e30]


def assert_accurate(gamma, ell, norms, rtol):
    exact = np.array([float(exact_step(ell, float(s))) for s in norms])
    normal = exact >= np.finfo(gamma.dtype).tiny
    assert normal.sum() >= 4
    np.testing.assert_allclose(np.asarray(gamma)[normal], exact[normal], rtol=rtol)
    assert np.all(np.asarray(gamma)[~normal] <= np.finfo(gamma.dtype).tiny)


@pytest.mark.parametrize("ell", POLYNOMIAL, ids=repr)
@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-5), ("float64", 1e-12)])
def test_polynomial_families_match_mpmath(x64, ell, dtype, rtol):
    norms = np.array([*NORMS, 1e150] if dtype == "float64" else NORMS, dtype)
    both = jnp.stack([oe.step_size(ell, norms), jax.jit(oe.step_size)(ell, norms)])
    assert both.dtype == dtype
    assert_accurate(both[0], exact_ell(ell), norms, rtol)
    np.testing.assert_allclose(both[1], both[0], rtol=rtol / 5)


@pytest.mark.parametrize("fields", [(1, 1), (1e6, 1e-6), (1e20, 1e-20), (1e-3, 50)])
def test_exponential_matches_mpmath_until_the_step_underflows(x64, fields):
    ell = oe.Exponential(*fields)
    norms = np.array([0, 0.1, 1, 5, 13, 20, 50, 70, 100, 300, 600, 684, 730, 1e5])
    assert_accurate(oe.step_size(ell, norms), exact_ell(ell), norms, 1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, m: 5.0,
        lambda s, m: 1 + m.sqrt(s),
        lambda s, m: m.cosh(s),
        lambda s, m: 1 + s * s * m.exp(s),
        lambda s, m: (2 + s) ** 2 * m.log(2 + s),
    ],
)
def test_smooth_callables_match_mpmath(x64, formula):
    norms = np.array([0, 1e-8, 0.3, 2, 40, 300, 600])
    gamma = oe.step_size(lambda s: formula(s, jnp), norms)
    assert_accurate(gamma, lambda s: mpmath.mpf(formula(s, mpmath)), norms, 1e-12)


def test_a_constant_callable_under_vmap():
    steps = jax.jit(jax.vmap(lambda c, s: oe.step_size(lambda _: 2 * c, s)))
    gamma = steps(jnp.array([1.0, 2.0]), jnp.ones((2, 2001)))
    np.testing.assert_allclose(gamma, np.repeat([[0.5], [0.25]], 2001, axis=1), rtol=1e-6)


def test_a_callable_sees_only_scalars():
    ell = lambda s: jax.lax.cond(s > 1e9, lambda: s, lambda: jnp.array([1, s]).sum())
    s = jnp.arange(1.0, 7.0).reshape(2, 3)
    np.testing.assert_allclose(oe.step_size(ell, s), np.log1p(s / (1 + s)) / s, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("num_nodes", [None, 1, 2, 5, 33])
@pytest.mark.parametrize(
    "ell",
    [
        lambda s: jnp.maximum(1, s),
        lambda s: 1 + jnp.floor(s),
        oe.Power(1, 1, 3),
        oe.Exponential(1, 1),
    ],
)
def test_the_step_lies_between_its_two_bounds(ell, num_nodes):
    s = jnp.asarray(np.random.default_rng(0).lognormal(0, 1.2, 500).clip(0, 30))
    gamma = oe.step_size(ell, s, num_nodes=num_nodes)
    assert np.all(gamma * ell(s) <= 1 + 1e-5)
    assert np.all(gamma * ell(2 * s) >= 1 - 1e-5)


def test_more_nodes_are_more_accurate(x64):
    ell = oe.Power(1, 1, 8)
    exact = float(exact_step(exact_ell(ell), 0.7))
    errors = [abs(oe.step_size(ell, 0.7, num_nodes=n) - exact) for n in (2, 4, 8, 16)]
    assert np.all(np.diff(np.log10(np.array(errors) + 1e-17)) < -1)


@pytest.mark.parametrize("ell", [oe.Power(2, 3, 1.5), oe.Exponential(2, 3), jnp.cosh])
def test_the_integral_free_step(ell):
    s = jnp.array([0.0, 0.4, 9.0])
    gamma = oe.step_size(ell, s, integral_free=True)
    np.testing.assert_allclose(gamma, 1 / ell(2 * s), rtol=1e-5)


def test_array_parameters_broadcast_and_steep_lanes_get_the_long_rule(x64):
    ells = oe.Power(1, 1, np.array([1.0, 30.0]))
    exact = [float(exact_step(exact_ell(oe.Power(1, 1, r)), 0.7)) for r in (1, 30)]
    np.testing.assert_allclose(oe.step_size(ells, 0.7), exact, rtol=1e-12)
    sweep = jax.vmap(lambda rho: oe.step_size(oe.Power(1, 1, rho), 0.7))(ells.rho)
    np.testing.assert_allclose(sweep, exact, rtol=1e-12)


@pytest.mark.parametrize("ell", [oe.Affine(2, 3), oe.Power(2, 3, 1), lambda s: 2 + 3 * s])
def test_the_slope_at_zero(ell):
    slope = jax.grad(lambda s: oe.step_size(ell, s))(0.0)
    np.testing.assert_allclose(slope, -1.5 * 3 / 2**2, rtol=1e-5)


def test_an_infinite_norm_gives_the_limit():
    assert oe.step_size(oe.Affine(1, 1), jnp.inf) == 0
    assert oe.step_size(oe.Constant(4), jnp.inf) == 0.25


@pytest.mark.parametrize(
    ("call", "error", "names"),
    [
        (lambda: oe.step_size(2.0, 1.0), TypeError, "`ell`.*Constant.*static_args"),
        (lambda: oe.step_size(oe.Affine, 1.0), TypeError, "`ell`.*instance"),
        (lambda: oe.step_size(lambda s: max(1, s), 1.0), TypeError, "`ell`.*jnp"),
        (lambda: oe.step_size(lambda s: jnp.ones(2), 1.0), ValueError, "`ell`.*scalar"),
        (lambda: oe.step_size(jnp.cosh, -1.0), ValueError, "`grad_norm`"),
        (lambda: oe.step_size(jnp.cosh, 1j), TypeError, "`grad_norm`"),
        (lambda: oe.step_size(jnp.cosh, 1, num_nodes=0), ValueError, "`num_nodes`"),
        (lambda: oe.step_size(jnp.cosh, 1, num_nodes=2.5), TypeError, "`num_nodes`"),
        (
            lambda: oe.step_size(jnp.cosh, 1, num_nodes=2, integral_free=True),
            ValueError,
            "`num_nodes`",
        ),
    ],
)
def test_bad_input_is_named(call, error, names):
    with pytest.raises(error, match=names):
        call()


@pytest.mark.parametrize("family", [oe.Affine, oe.Power, oe.Exponential])
def test_the_step_is_right_wherever_float32_holds_the_coefficients(family):
    """Each s is near the bend of its ℓ, where a term that underflows matters most."""
    rng, count = np.random.default_rng(0), 300
    log_l0, log_l1 = np.log(10) * rng.uniform(-37.5, 37.5, (2, count))
    log_l0[:50], log_l1[50:100] = np.log(1.5e-38), np.log(1.5e-38)
    rho = 10 ** rng.uniform(0, 2.4, count) if family is oe.Power else np.ones(count)
    s = np.exp(np.clip((log_l0 - log_l1) / rho, -80, 80)) * rng.uniform(0.4, 1.2, count)
    if family is oe.Exponential:
        s = np.clip(log_l0 - log_l1, 1, None) * rng.uniform(0.4, 1.2, count)
    l0, l1, rho, s = map(np.float32, (np.exp(log_l0), np.exp(log_l1), rho, s))

    t = np.float64(s) * (1 + (np.arange(20_000)[:, None] + 0.5) / 20_000)
    growth = 2 * np.log(t) + t if family is oe.Exponential else rho[None] * np.log(t)
    logs = np.logaddexp(np.log(np.float64(l0)), np.log(np.float64(l1)) + growth)
    exact = np.exp(-logs).mean(0)
    ell = family(l0, l1, *[rho] * (family is oe.Power))
    steps = jax.jit(oe.step_size)(ell, s)
    np.testing.assert_allclose(steps, exact, rtol=1e-2, atol=2e-38)


@pytest.mark.parametrize("fields", [(1, 1e-40), (1e-40, 1), (1e40, 1), (1, 1e40)])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_coefficient_that_float32_cannot_hold_is_refused_or_nan(fields):
    ell, s = oe.Power(*fields, 4), np.float32(1e11)
    for x64 in (False, True):
        with jax.enable_x64(x64):
            with pytest.raises(ValueError, match="float32 can't hold"):
                oe.step_size(ell, s)
            assert np.isnan(jax.jit(oe.step_size)(ell, s))
    for make in (oe.Affine, oe.Affine.grid):
        with pytest.raises(ValueError, match=r"`l1`.*float32 can't hold"):
            make(1, [1e-50])


@pytest.mark.parametrize("bound", [1e-30, 1e6, 1e20, 1e37])
def test_the_ratio_is_within_a_tenth_whatever_the_bound(bound):
    for knee in (1e-25, 1.0):
        ell = lambda s, knee=knee: 1 + jnp.minimum(s / knee, 1e6) ** 2
        exact = 4 if bound > knee else 1
        assert exact <= oe.theory.ratio(ell, grad_bound=bound) * (1 + 1e-5) < 1.1 * exact


def test_the_ratios_of_a_large_sweep_take_little_memory():
    ratio = lambda l1: oe.theory.ratio(lambda s: 1 + l1 * s, grad_bound=100.0)
    program = jax.jit(jax.vmap(ratio)).lower(np.ones(10**5, "float32")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9

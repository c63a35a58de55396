import jax
import jax.numpy as jnp
import jax.test_util
import mpmath
import numpy as np
import pytest

import optax_ell as oe
from optax_ell import theory
from tests.functions import FUNCTIONS
from tests.helpers import exact_ell, exact_step


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-5), ("float64", 1e-12)])
def test_closed_forms(x64, dtype, rtol):
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=rtol)
    z, a = (x.ravel() for x in np.meshgrid([0, 1e-9, 0.5, 1e3, 1e20], [0, 2.0, 1e8]))
    t = np.log1p(3 * z / (2 + 3 * a)) / 3
    close(theory.q(oe.Affine(2, 3), z.astype(dtype), a.astype(dtype)), t)
    close(theory.q_inverse(oe.Affine(2, 3), t.astype(dtype), a.astype(dtype)), z)
    a = np.array([0, 1, 1e6], dtype)
    close(theory.q_max(oe.Power(800, 2, 2), a), np.arctan2(20, a.astype(float)) / 40)
    close(theory.q_max(lambda s: (1 + s) ** 1.5, a), 2 / np.sqrt(1.0 + a))
    assert np.all(theory.q_max(oe.Affine(2, 3), a) == np.inf)
    assert np.all(theory.q_max(lambda s: 2.0, a) == np.inf)


def test_q_max_of_a_barely_superlinear_ell(x64):
    exact = np.pi / 1.01 / np.sin(np.pi / 1.01)
    np.testing.assert_allclose(theory.q_max(oe.Power(1, 1, 1.01), 0.0), exact, rtol=1e-10)


@pytest.mark.parametrize(
    "ell", [oe.Power(1, 2, 0.3), oe.Power(3, 1, 4), oe.Exponential(9, 1)]
)
def test_against_mpmath(x64, ell):
    exact, close = exact_ell(ell), lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11)
    quad = lambda h: float(mpmath.quad(lambda v: h(v) / exact(v), [0, 1, 2, 3]))
    t = quad(lambda v: 1)
    close(theory.q(ell, 3.0, 0.0), t)
    close(theory.gradient_change_bound(ell, {"x": 0.0}, {"x": -t}), 3)
    close(theory.value_upper_bound(ell, 7.0, 0.0, t), 7 + quad(lambda v: v))
    s = [0.01, 0.9, 30.0, 500.0]
    decrease = [float(x**2 * exact_step(exact, x, lambda v: 1 - v)) for x in s]
    close(theory.sure_decrease(ell, s), decrease)


@pytest.mark.parametrize(
    ("ell", "a", "exact"),
    [
        (oe.Power(1, 1, 2), 1e17, 1e-17),
        (oe.Power(1, 1, 8), 1.5e4, 1.5e4**-7 / 7),
        (oe.Exponential(1, 1), 70.0, float(mpmath.expint(2, 70) / 70)),
        (oe.Power(1, 1, 2), 1e30, 0),  # Here ℓ overflows, and 0 is the safe answer.
    ],
)
def test_q_max_where_ell_is_about_to_overflow(ell, a, exact):
    assert 0.99 * exact <= theory.q_max(ell, a) <= 1.0001 * exact


def test_q_inverse_gets_past_a_kink(x64):
    ell = lambda s: 1 + 100 * jnp.maximum(s - 1.5, 0)
    z = np.array([1.4, 1.81, 17.0])
    t = np.minimum(z, 1.5) + np.log(ell(z)) / 100
    np.testing.assert_allclose(theory.q(ell, theory.q_inverse(ell, t, 0.0), 0.0), t, 1e-9)
    np.testing.assert_allclose(theory.q(ell, z, 0.0), t, rtol=1e-2)


@pytest.mark.parametrize(("l1", "bound"), [(1e-20, 20), (1e-30, 40), (0.5, 3)])
def test_the_ratio_of_a_faint_exponential(l1, bound):
    ell = oe.Exponential(1, l1)
    exact = float(exact_ell(ell)(2 * bound) / exact_ell(ell)(bound))
    np.testing.assert_allclose(theory.ratio(ell, grad_bound=bound), exact, rtol=1e-4)


def test_beyond_q_max_there_is_no_bound():
    ell = oe.Power(1, 1, 2)
    assert theory.q_inverse(ell, 1.6, 0.0) == np.inf
    assert theory.value_upper_bound(ell, 0.0, 0.0, 1.6) == np.inf


def test_the_sure_decrease_of_a_huge_gradient():
    decrease = theory.sure_decrease(oe.Power(1, 1, 2), 1e30)
    np.testing.assert_allclose(decrease, 1 - np.log(2), rtol=1e-5)


def test_derivatives(x64):
    def blocks(ell, x):
        bound = theory.value_upper_bound(ell, 0.0, x, x)
        return theory.q(ell, x, x), theory.q_inverse(ell, x, x), theory.q_max(ell, x), bound

    inputs = oe.Power(1.0, 2.0, 2.5), 0.25
    jax.test_util.check_grads(jax.jit(blocks), inputs, order=1, modes=["rev"])


def test_second_derivatives_match_closed_forms():
    twice = lambda f: jax.jit(jax.grad(jax.grad(f)))(1.0)
    by_l0 = twice(lambda l0: theory.q(oe.Constant(l0), 1.0, 0.0))  # 1/l0
    by_t = twice(lambda t: theory.q_inverse(oe.Affine(1, 1), t, 0.0))  # eᵗ − 1
    np.testing.assert_allclose([by_l0, by_t], [2, np.e], rtol=1e-4)


def test_bad_input():
    with pytest.raises(ValueError, match="`change`"):
        theory.q(oe.Constant(1), -1.0, 0.0)
    assert np.isnan(theory.q(lambda s: 1 - s, 2.0, 0.0))
    assert np.isnan(theory.q_inverse(lambda s: 1 - s, 9.0, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_lemmas_hold(x64, f):
    @jax.jit
    @jax.vmap
    def slacks(x, direction):
        value, grad = jax.value_and_grad(f)(x)
        s = jnp.linalg.norm(grad)
        step = direction * jnp.minimum(0.999 * theory.q_max(f.ell, s), 1)
        there, grad_there = jax.value_and_grad(f)(x + step)
        best = -oe.step_size(f.ell, s) * grad
        bound = lambda step: theory.value_upper_bound(f.ell, value, grad, step)
        bounds = jax.vmap(bound)(jnp.stack([step, best]))
        change = theory.gradient_change_bound(f.ell, grad, step)
        return (
            1 - jnp.linalg.norm(jax.hessian(f)(x), 2) / f.ell(s),
            1 - jnp.linalg.norm(grad_there - grad) / change,
            (bounds[0] - there) / (1 + abs(value)),
            -abs(bounds[1] - value + theory.sure_decrease(f.ell, s)) / (1 + abs(value)),
        )

    x, rng = f.draw(24, 2), np.random.default_rng(0)
    x[:12, 1] = f.solution + 1e-9  # Nearly one-dimensional, where ℓ is tightest.
    angles = np.append(np.pi * np.arange(12), rng.uniform(0, 2 * np.pi, 12))
    directions = np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(0.5, 1, (24, 1))
    assert np.min(slacks(x, directions)) >= -1e-9

"""With no `tol`, success means a minimum, and a minimum means success."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import optax_ell as oe
from tests.helpers import quick


def student_t(p, x):
    return -jnp.sum(jax.scipy.stats.t.logpdf(x, jnp.exp(p[2]), p[0], jnp.exp(p[1])))


@pytest.mark.slow
def test_correct_student_t_fits_succeed():
    data = (5 + 2 * np.random.default_rng(0).standard_t(4, (20, 1000))).astype("float32")
    result = jax.vmap(lambda x: oe.minimize(student_t, jnp.zeros(3), args=(x,)))(data)
    exact = lambda p, x: -scipy.stats.t.logpdf(x, np.exp(p[2]), p[0], np.exp(p[1])).sum()
    for p, x in zip(np.asarray(result.params, float), data.astype(float), strict=True):
        best = scipy.optimize.minimize(exact, [5, 0.7, 1.4], args=(x,)).x
        np.testing.assert_allclose(p, best, atol=2e-3)
    assert result.success.mean() >= 0.95
    assert "as nearly as the dtype allows" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [None, oe.adaptive_ell_gd()], ids=["default", "adaptive"]
)
def test_scale_and_offset_do_not_change_the_answer(optimizer):
    scales, offsets = np.meshgrid([1e-20, 1e-7, 1, 1e7, 1e20], [0, -76, 1e6])
    bowl = lambda x: (x[0] - 0.5) ** 2 + jnp.cosh(x[1] - x[0])
    run = lambda a, b: oe.minimize(
        lambda x: a * bowl(x) + b, jnp.array([3.5, 0]), optimizer
    )
    result = jax.vmap(run)(scales.ravel(), offsets.ravel())
    assert result.success.all()
    np.testing.assert_allclose(result.params, 0.5, atol=1e-2 if optimizer else 2e-4)


MINIMUM, FLAT = "This is a (local )?minimum", "not determined"
UNCONFIRMED = "may be a minimum"  # The check has no Hessian there, and no exact fit.
RUNS_OFF = r"`params\[0\]` runs off"
# Each is a loss in two variables, a start, and what the message must say.
CASES = {
    "saddle": (lambda x, y: x**2 - y**2 + y**4, (1, 0), r"saddle.*`params\[1\]`"),
    "maximum": (lambda x, y: jnp.cos(x) + jnp.cos(y), (0, 0), "saddle"),
    "inflection": (lambda x, y: x**3 + y**2, (0, 1), r"saddle.*`params\[0\]`"),
    "near an inflection": (lambda x, y: (x - 1) ** 3 + y**2, (1.0001, 0), "saddle|stalled"),
    "plateau": (lambda x, y: -jnp.exp(-(x**2) - y**2), (30, 0), "plateau.*No step"),
    "plateau at 0": (lambda x, y: y**2 - jnp.exp(-((x - 3) ** 2)), (30, 1), "plateau"),
    "underflow": (lambda x, y: jnp.exp(-(x**2)) + y**2, (1, 1), RUNS_OFF),
    "asymptote": (lambda x, y: 1 + jnp.exp(x) + y**2, (0, 1), RUNS_OFF),
    "active bound": (lambda x, y: (jnp.exp(x) + 1) ** 2 + y**2, (0, 1), RUNS_OFF),
    "unbounded": (lambda x, y: x + y**2, (0, 1), r"keeps falling as `params\[0\]`"),
    "wall": (
        lambda x, y: jnp.where(x < 1, jnp.nan, x**2 + y**2),
        (2, 1),
        "NaN",
    ),
    "level at a wall": (lambda x, y: jnp.where(x < 1, jnp.nan, y**2), (1, 1), "is NaN"),
    "steep ridge": (lambda x, y: 1e3 * abs(x - y) + (x + y - 9) ** 2, (0.1, 0.1), "kink"),
    "kink": (lambda x, y: abs(x - 1) + y**2, (3.3, 1), r"kink.*`params\[0\]`"),
    "fall at a kink": (lambda x, y: x**2 - jax.nn.relu(x) + y**2, (0, 1), "kink"),
    "tilted valley": (lambda x, y: x + y + (x - y) ** 2, (0, 0), "keeps falling"),
    "saturated": (lambda x, y: 1 - jnp.exp(-(x**2)) + jnp.cosh(y), (30, 1), "plateau"),
    "separable data": (lambda x, y: jax.nn.softplus(-x) + jnp.cosh(y), (0, 1), RUNS_OFF),
    "separable classes": (
        lambda x, y: jax.nn.softplus(-x - y) + jax.nn.softplus(y / 2 - x),
        (0, 1),
        "runs off",
    ),
    "cusp": (lambda x, y: -(abs(x) ** 1.5) + 0 * y, (0, 0), "saddle"),
    "saddle by a cusp": (
        lambda x, y: (x**2 - 1) ** 2 + abs(y) ** 1.5,
        (0, 0),
        "saddle",
    ),
    "at a cusp": (lambda x, y: abs(x) ** 1.5 + y**2, (0, 1), FLAT),
    "at a raised cusp": (lambda x, y: 1 + abs(x) ** 1.5 + y**2, (0, 1), UNCONFIRMED),
    "singular": (lambda x, y: jnp.cosh(x + y - 1), (3, 1), FLAT),
    "circle": (lambda x, y: (x**2 + y**2 - 2) ** 2, (3, 1), FLAT),
    "circle from an axis": (lambda x, y: (x**2 + y**2 - 2) ** 2, (3, 0), FLAT),
    "unused parameter": (lambda x, y: jnp.cosh(x - 1), (3, 1), FLAT + r".*\[1\]"),
    "dead zone": (lambda x, y: jax.nn.relu(x) ** 2 + jax.nn.relu(y) ** 2, (3, 1), FLAT),
    "quartic": (lambda x, y: (x - 1) ** 4 + y**4, (3, 1), MINIMUM),
    "start at it": (lambda x, y: (x - 1) ** 2 + y**2, (1, 0), MINIMUM),
    "far away": (lambda x, y: (x - 1e6) ** 2 + (y - 1e-6) ** 2, (0, 0), MINIMUM),
}


@pytest.mark.parametrize("dtype", quick(["float32", "float64"], "float32"))
def test_a_minimum_is_told_from_other_places_to_stop(dtype):
    losses = [loss for loss, *_ in CASES.values()]
    fun = lambda p, index: jax.lax.switch(index, losses, *p)
    run = jax.jit(
        lambda index, start: oe.minimize(fun, start, max_steps=300, args=(index,))
    )
    wrong = {}
    for index, (name, (_, start, said)) in enumerate(CASES.items()):
        with jax.enable_x64(dtype == "float64"):
            result = run(index, np.array(start, dtype))
        expected = said.startswith((MINIMUM, FLAT)), said.startswith((FLAT, UNCONFIRMED))
        if (result.success, result.flat) != expected or not re.search(said, result.message):
            wrong[name] = result.params, result
        assert dtype == "float32" or "float64" not in result.message
    assert not wrong


def test_a_small_gradient_alone_is_no_success_but_meets_an_explicit_tol():
    fun = lambda x: 1e-7 * (x - 0.5) ** 2
    assert not oe.minimize(fun, 3.5, optax.sgd(0.1), max_steps=50).success
    explicit = oe.minimize(fun, 3.5, optax.sgd(0.1), tol=1e-5)
    assert (explicit.success, explicit.flat, explicit.num_steps) == (True, False, 0)


@pytest.mark.slow
def test_a_gradient_that_cannot_be_differentiated_again():
    @jax.custom_vjp
    def fun(x):
        return jnp.sum(jnp.cosh(x - 2))

    slope = lambda x: jax.pure_callback(lambda x: np.sinh(np.asarray(x) - 2), x, x)
    fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (bar * slope(x),))
    result = oe.minimize(fun, jnp.array([0.0, 5.0]))
    assert result.success
    np.testing.assert_allclose(result.params, 2, atol=1e-4)


def test_a_slope_under_a_large_offset_is_not_flat(x64):
    result = oe.minimize(lambda x: 1e6 + 1e-3 * x, 1.0, optax.sgd(0.1), max_steps=10)
    assert not result.success and "step still to take" in result.message


def test_a_run_resumed_after_a_bad_start_can_succeed():
    fun = lambda x, target: (x - target) ** 2
    run = lambda start, target: oe.minimize(fun, start, optax.sgd(0.5), args=(target,))
    failed = oe.minimize(fun, 0.0, optax.sgd(0.5), args=(np.nan,), tol=0)
    assert run(failed, 3.0).success and not failed.success

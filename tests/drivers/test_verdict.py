"""With no `tol`, success means a minimum, and a minimum means success."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import optax_ell as oe


def student_t(p, x):
    return -jnp.sum(jax.scipy.stats.t.logpdf(x, jnp.exp(p[2]), p[0], jnp.exp(p[1])))


def test_correct_student_t_fits_succeed():
    data = (5 + 2 * np.random.default_rng(0).standard_t(4, (20, 1000))).astype("float32")
    result = jax.vmap(lambda x: oe.minimize(student_t, jnp.zeros(3), args=(x,)))(data)
    exact = lambda p, x: -scipy.stats.t.logpdf(x, np.exp(p[2]), p[0], np.exp(p[1])).sum()
    for p, x in zip(np.asarray(result.params, float), data.astype(float), strict=True):
        best = scipy.optimize.minimize(exact, [5, 0.7, 1.4], args=(x,)).x
        np.testing.assert_allclose(p, best, atol=2e-3)
    assert result.success.mean() >= 0.95
    assert "as nearly as the dtype allows" in result.message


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


# Each is a loss in two variables, a start, and whether the run must end in a minimum.
CASES = {
    "saddle": (lambda x, y: x**2 - y**2 + y**4, (1, 0), False),
    "maximum": (lambda x, y: jnp.cos(x) + jnp.cos(y), (0, 0), False),
    "inflection": (lambda x, y: x**3 + y**2, (0, 1), False),
    "plateau": (lambda x, y: -jnp.exp(-(x**2) - y**2), (30, 0), False),
    "asymptote": (lambda x, y: 1 + jnp.exp(x) + y**2, (0, 1), False),
    "unbounded": (lambda x, y: x + y**2, (0, 1), False),
    "wall": (lambda x, y: jnp.where(x < 1, jnp.nan, x**2 + y**2), (2, 1), False),
    "steep ridge": (lambda x, y: 1e3 * abs(x - y) + (x + y - 9) ** 2, (0.1, 0.1), None),
    "tilted valley": (lambda x, y: x + y + (x - y) ** 2, (0, 0), False),
    "saturated": (lambda x, y: 1 - jnp.exp(-(x**2)) + jnp.cosh(y), (30, 1), False),
    "separable data": (lambda x, y: jax.nn.softplus(-x) + jnp.cosh(y), (0, 1), False),
    "singular": (lambda x, y: jnp.cosh(x + y - 1), (3, 1), True),
    "unused parameter": (lambda x, y: jnp.cosh(x - 1) + 0 * y, (3, 1), True),
    "quartic": (lambda x, y: (x - 1) ** 4 + y**4, (3, 1), True),
    "dead zone": (lambda x, y: jax.nn.relu(x) ** 2 + jax.nn.relu(y) ** 2, (3, 1), True),
    "start at it": (lambda x, y: (x - 1) ** 2 + y**2, (1, 0), True),
    "far away": (lambda x, y: (x - 1e6) ** 2 + (y - 1e-6) ** 2, (0, 0), True),
}


def test_a_minimum_is_told_from_other_places_to_stop():
    losses, starts, _ = zip(*CASES.values(), strict=True)

    @jax.jit
    def run(index, start):
        return oe.minimize(
            lambda p: jax.lax.switch(index, losses, *p), start, max_steps=300
        )

    results = {name: run(i, np.float32(starts[i])) for i, name in enumerate(CASES)}
    ridge = results.pop("steep ridge")
    assert not ridge.success or np.allclose(ridge.params, 4.5, atol=1e-2)
    verdicts = {name: bool(result.success) for name, result in results.items()}
    assert verdicts == {name: CASES[name][2] for name in results}
    assert "No step was taken" in results["plateau"].message
    assert not any("Raise `tol`" in result.message for result in results.values())


def test_a_small_gradient_alone_is_no_success_but_meets_an_explicit_tol():
    fun = lambda x: 1e-7 * (x - 0.5) ** 2
    assert not oe.minimize(fun, 3.5, optax.sgd(0.1), max_steps=50).success
    explicit = oe.minimize(fun, 3.5, optax.sgd(0.1), tol=1e-5)
    assert (explicit.success, explicit.num_steps) == (True, 0)


def test_a_gradient_that_cannot_be_differentiated_again():
    @jax.custom_vjp
    def fun(x):
        return jnp.sum(jnp.cosh(x - 2))

    slope = lambda x: jax.pure_callback(lambda x: np.sinh(np.asarray(x) - 2), x, x)
    fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (bar * slope(x),))
    result = oe.minimize(fun, jnp.array([0.0, 5.0]))
    assert result.success
    np.testing.assert_allclose(result.params, 2, atol=1e-4)

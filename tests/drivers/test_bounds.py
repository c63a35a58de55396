"""Bounds, against SciPy's active-set solvers and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import optax_ell as oe
from tests.helpers import assert_trees_close, half_square

RNG = np.random.default_rng(0)
TARGET = np.float32([-1, 0.5, 3])
LOWER, UPPER = np.float32([0.1, -np.inf, 0]), np.float32([1, 1, 0.7])
CLIPPED = TARGET.clip(LOWER, UPPER)


def within(x, lower=LOWER, upper=UPPER):
    return eqx.error_if(x, ~jnp.all((x >= lower) & (x <= upper)), "outside the box")


def bowl(x):
    return jnp.sum(jnp.cosh(within(x) - TARGET))


@pytest.mark.slow
def test_random_boxes_on_raw_scales_match_scipy():
    scales = 10 ** RNG.uniform(-2, 2, (60, 6))
    xs = np.float32(RNG.normal(1, 1, (60, 30, 6)) * scales[:, None])
    ys = np.float32(RNG.normal(size=(60, 30)))
    lowers = np.float32(RNG.choice([-np.inf, -0.1, 0], (60, 6)) / scales)
    uppers = np.float32(RNG.choice([np.inf, 0.03, 0.3], (60, 6)) / scales)

    @jax.vmap
    def fit(x, y, lower, upper):
        fun = lambda w: half_square(x @ within(w, lower, upper) - y)
        return oe.minimize(fun, jnp.ones(6), bounds=(lower, upper))

    result = fit(xs, ys, lowers, uppers)
    assert result.success.all() and not result.flat.any()
    for w, *problem in zip(np.asarray(result.params), xs, ys, lowers, uppers, strict=True):
        x, y, lower, upper = (a.astype(float) for a in problem)
        exact = scipy.optimize.lsq_linear(x, y, (lower, upper), "bvls", tol=1e-14)
        np.testing.assert_array_equal((w == upper) * 1 - (w == lower), exact.active_mask)
        np.testing.assert_allclose(x @ w, x @ exact.x, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [oe.ell_gd(oe.Affine(1, 1)), oe.adaptive_ell_gd(), optax.adam(0.1), optax.lbfgs()],
    ids=["ell_gd", "adaptive_ell_gd", "adam", "optax.lbfgs"],
)
def test_any_optimizer_ends_on_the_bounds_and_meets_tol_there(optimizer):
    result = oe.minimize(
        bowl, jnp.full(3, -2.0), optimizer, bounds=(LOWER, UPPER), tol=1e-3
    )
    assert result.success and result.grad_norm <= 1e-3
    np.testing.assert_array_equal(result.params[::2], CLIPPED[::2])
    assert result.params[1] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        oe.ell_sgd(oe.Affine(2, 1), ratio=0.2),
        oe.ell_adam(optax.cosine_decay_schedule(1, 400)),
    ],
    ids=["ell_sgd", "ell_adam"],
)
def test_a_stochastic_run_is_projected(optimizer):
    options = {"key": jax.random.key(0), "batch_size": 8, "max_steps": 400}
    fun, rows = lambda x, rows: bowl(x) * rows.mean(), np.linspace(0.5, 1.5, 20)
    result = oe.minimize_stochastic(
        fun, jnp.full(3, -2.0), optimizer, rows, bounds=(LOWER, UPPER), **options
    )
    np.testing.assert_array_equal(result.params[::2], CLIPPED[::2])
    assert result.params[1] == pytest.approx(0.5, abs=1e-2)


def test_corners_fixed_entries_saddles_and_crossed_bounds_in_one_sweep():
    fun = lambda p: (p["x"] - 2) ** 2 + p["y"] ** 4 - p["y"] ** 2
    cases = {  # The bounds on x and on y.
        "corner": (0, 1, 0.1, 0.3),
        "fixed": (5, 5, 0, 0),
        "saddle in the free entry": (0, 1, -1, 1),
        "maximum on its bound": (0, 1, 0, 1),
        "crossed": (1, 0, 0, 1),
        "NaN": (np.nan, 1, 0, 1),
    }

    def run(a, b, c, d):
        bounds = {"x": a, "y": c}, {"x": b, "y": d}
        return oe.minimize(fun, {"x": 0.5, "y": 0.0}, bounds=bounds)

    result = jax.vmap(run)(*jnp.array(list(cases.values())).T)
    assert result.success.tolist() == [True, True, False, False, False, False]
    assert not result.flat.any()
    assert_trees_close(result.params["x"][:4], np.float32([1, 5, 1, 1]), rtol=0)
    assert_trees_close(result.params["y"][:2], np.float32([0.3, 0]), rtol=0)
    assert "2 × STALLED: The run stalled. This is a saddle" in result.message
    assert (
        "`params['y']`" in result.message and "2 × NON_FINITE: `bounds`" in result.message
    )


@pytest.mark.slow
def test_an_infinite_slope_against_the_bound_is_a_minimum():
    fun = lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2
    result = oe.minimize(fun, jnp.array([2.0, 3.0]), bounds=(0, None))
    assert result.success and not result.flat
    assert result.params[0] == 0 and result.params[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("implicit_diff", [False, True], ids=["steps", "implicit"])
def test_derivatives_hold_the_active_set_and_follow_the_bounds(implicit_diff):
    def solution(inputs):
        a, lower, upper = inputs
        fun = lambda x: half_square([x[0] + 1, x[1] - a * x[0] - x[2], x[2] - 9])
        options = {"bounds": (lower, jnp.stack([9, 9, upper])), "tol": 1e-5}
        start, optimizer = jnp.ones(3), optax.sgd(0.2)
        return oe.minimize(
            fun, start, optimizer, implicit_diff=implicit_diff, **options
        ).params

    exact = lambda v: jnp.stack([v[1], v[0] * v[1] + v[2], v[2]])
    inputs = jnp.array([2.0, 0.5, 3.0])
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(solution)(inputs), mode(exact)(inputs), atol=1e-3)


@pytest.mark.slow
def test_a_loop_of_ones_own_equals_the_driver_and_its_resumption():
    optimizer = oe.ell_lbfgs(bounds=(LOWER, UPPER))

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        update, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=bowl
        )
        return (jnp.clip(x + update, LOWER, UPPER), state), None

    start = jnp.array([0.9, -5, 0.3])
    (x, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=4)
    run = lambda x: oe.minimize(bowl, x, bounds=(LOWER, UPPER), max_steps=2, tol=0)
    np.testing.assert_allclose(run(run(start)).params, x, rtol=1e-5)
    np.testing.assert_array_equal(x[::2], CLIPPED[::2])
    with pytest.raises(ValueError, match="Pass them to `minimize`"):
        oe.minimize(bowl, start, optimizer)


def test_prefixes_and_none_reach_their_leaves():
    start = {"a": [jnp.zeros(2), jnp.zeros((1, 2))], "b": 0.0, "z": 0j, "none": None}
    bounds = (
        {"a": 1, "b": None, "z": None, "none": None},
        {"a": [None, [1, 2]], "b": -3, "z": np.inf, "none": 0},
    )
    result = oe.minimize(
        half_square, start, optax.sgd(1), bounds=bounds, max_steps=0, tol=0
    )
    expected = {"a": [np.ones(2), np.ones((1, 2))], "b": -3, "z": 0, "none": None}
    assert_trees_close(result.params, expected, rtol=0)


def test_a_tiny_bound_still_excludes_zero():
    options = {"bounds": (1e-300, None), "max_steps": 0, "tol": 0}
    assert oe.minimize(half_square, -1.0, optax.sgd(1), **options).params > 0


def test_guarantees_that_bounds_break_are_withheld():
    ell, options = oe.Affine(1, 1), {"bounds": (LOWER, UPPER), "max_steps": 9, "tol": 0}
    fun = lambda x: jnp.sum(jnp.cosh(x - TARGET))
    with pytest.raises(ValueError, match=r"`result`.*bounds"):
        oe.theory.audit(ell, oe.minimize(fun, jnp.zeros(3), oe.ell_gd(ell), **options))
    run = lambda x: oe.minimize(fun, x, oe.ell_gd(ell), **options)
    report = jax.jit(lambda x: oe.theory.audit(ell, run(x)))(jnp.zeros(3))
    assert not report.holds and report.message.startswith("Not audited")
    state = oe.minimize(fun, jnp.zeros(3), oe.ell_agd(ell), **options).opt_state
    assert (state.voided, state.gap_factor) == (1, np.inf)


@pytest.mark.parametrize(
    ("params", "bounds", "names"),
    [
        (np.ones(2), [(0, 1), (2, 3)], "SciPy's list"),
        (np.ones(2), ((0, None), (0, None)), "SciPy's list"),
        ((1.0, 1.0), [(0, 1), (2, 3)], "SciPy's list"),
        (np.ones(3), [(0, 1)] * 3, "not a pair.*SciPy's list"),
        (np.ones(3), scipy.optimize.Bounds(0, 1), r"bounds\.lb"),
        ({"w": np.ones(2)}, (np.array([0, 2]), 1), r"`params\['w'\]\[1\]`: lower is 2"),
        ({"w": 1.0}, (np.nan, None), r"`params\['w'\]`: lower is nan"),
        ({"w": 1.0}, (np.inf, None), "no room"),
        ({"w": 1.0, "b": 1.0}, ({"w": 0}, None), "lower bound for `params`"),
        ({"w": np.ones(2)}, (None, {"w": np.ones(3)}), r"shape \(3,\).*`params\['w'\]`"),
        ({"w": 1j}, (0, None), r"`params\['w'\]`, which is complex"),
        (1.0, ("0", None), "not real numbers"),
    ],
)
def test_bad_bounds_are_named(params, bounds, names):
    with pytest.raises((TypeError, ValueError), match=f"(?s)`bounds`.*{names}"):
        oe.minimize(half_square, params, bounds=bounds)


@pytest.mark.slow
def test_a_corner_is_a_saddle_only_if_a_way_down_stays_inside():
    cases = {  # The mixed derivatives xy, xz and yz; z has no bound.
        "falls outside": (3, 0, 0),
        "falls inside": (-3, 0, 0),
        "falls with the free entry": (3, 3, 0),
        "convex only with its term": (1.8, -1.8, -1.8),
    }

    def run(mixed, side):
        fun = lambda p: p @ p + mixed @ (p[np.array([0, 0, 1])] * p[np.array([1, 2, 2])])
        flipped = lambda p: fun(p * jnp.array([1, side, 1]))
        lower = jnp.array([0, jnp.where(side > 0, 0, -np.inf), -np.inf])
        upper = jnp.array([np.inf, jnp.where(side > 0, np.inf, 0), np.inf])
        return oe.minimize(flipped, jnp.zeros(3), bounds=(lower, upper))

    result = jax.vmap(run)(np.float32([*cases.values()] * 2), np.repeat([1.0, -1.0], 4))
    assert result.success.tolist() == [True, False, False, True] * 2
    assert not result.flat.any() and "saddle" in result.message

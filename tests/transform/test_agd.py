import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import (
    BARRIER_ELL,
    assert_trees_close,
    barrier,
    exact_ell,
    loss,
    start,
    stepper,
    x_minus_log,
)

STATES = Path(__file__).parents[1] / "states"
ELL = oe.Affine(3.3, 1.0)
LOG_ELL = lambda s: (1 + s) ** 2  # Exact for x − log x, left of its minimum.


def history(fun, params, optimizer, steps):
    """A hand-written loop. Returns each trial's value, and the state after its update."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params)
        updates, state = optimizer.update(grad, state, params, value=value)
        return (optax.apply_updates(params, updates), state), (value, state)

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


def walled_problem(seed):
    """Rotated, stretched walls with f* = 0: logarithmic ones, and one exponential."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    height, stretch = 10 ** rng.uniform(-1, 0, 3), 10 ** rng.uniform(-0.5, 0.5, 3)
    # Each coordinate starts hard against its wall, or far enough to run into it.
    near = np.append(10 ** rng.uniform(-4, 0, 2) - 1, rng.uniform(0, 20))
    u = np.where(rng.random(3) < 0.3, near, [1, 1, -1] * 10 ** rng.uniform(0, 2.5, 3))
    solution = rng.normal(size=3)
    return rotation, height, stretch, solution, solution + (u / stretch) @ rotation


@functools.cache
def walled_runs(restart, dtype):
    """Trial values, f(y) − f* and C·R², by [ℓ or ℓ/10, problem, step]."""

    def run(factor, rotation, c, k, solution, x):
        def fun(x):
            u = k * (rotation @ (x - solution))
            return c @ jnp.append(u[:2] - jnp.log1p(u[:2]), jnp.expm1(u[2]) - u[2])

        # In the rotated basis the Hessian is diagonal, and each entry has this form.
        def ell(s):
            t = c * k + s
            return factor * jnp.append(t[:2] ** 2 / c[:2], k[2] * t[2]).max()

        values, states = history(fun, x, oe.ell_agd(ell, restart=restart), 1500)
        bounds = states.gap_factor * jnp.sum((x - solution) ** 2)
        return values, jax.vmap(fun)(states.certified_params), bounds

    problems = [
        np.array(x, dtype) for x in zip(*map(walled_problem, range(60)), strict=True)
    ]
    sweep = jax.vmap(lambda factor: jax.vmap(functools.partial(run, factor))(*problems))
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(sweep)(np.array([1, 0.1], dtype)))


@pytest.mark.parametrize(
    ("restart", "dtype"), [(False, "float64"), (True, "float64"), (True, "float32")]
)
def test_the_certificate_holds_at_every_step(restart, dtype):
    values, gaps, bounds = (x[0] for x in walled_runs(restart, dtype))
    assert np.isfinite(bounds).all()
    assert np.all(gaps <= bounds)  # So y never left the domain,
    assert np.isnan(values).any(axis=1).sum() >= 10  # though many trials did.
    assert np.median(gaps[:, -1]) < 1e-6
    assert not restart or np.all(np.diff(gaps) <= 1e-5 * (1 + gaps[:, 1:]))


@pytest.mark.parametrize("restart", [False, True])
def test_a_too_small_ell_breaks_the_certificate(restart):
    _, gaps, bounds = (x[1] for x in walled_runs(restart, "float64"))
    assert np.any(np.isfinite(gaps) & (gaps > bounds), axis=1).sum() >= 5


@pytest.mark.parametrize("restart", [False, True])
def test_the_certificate_stops_falling_where_rounding_swallows_the_steps(restart):
    def run(ell, curvature, solution, x):
        fun = lambda x: curvature @ (x - solution) ** 2 / 2
        states = history(fun, x, oe.ell_agd(ell, restart=restart), 30_000)[1]
        gaps = jax.vmap(fun)(states.certified_params)
        return gaps, states.gap_factor * jnp.sum((x - solution) ** 2)

    # Far from 0, float32 loses the steps of some coordinates, or of all.
    rng = np.random.default_rng(0)
    solution = np.float32(10 ** rng.uniform(0, 6, (40, 2)))
    x = solution + np.float32(rng.uniform(0.5, 2, (40, 2)))
    ells = oe.Constant(10 ** rng.uniform(0, 8, 40))
    curvature = np.float32(10 ** rng.uniform(-3, 0, (40, 2)))
    gaps, bounds = jax.device_get(jax.jit(jax.vmap(run))(ells, curvature, solution, x))
    assert np.sum(gaps[:, -1] > gaps[:, 0] / 2) >= 10
    assert np.all(gaps <= bounds)
    assert bounds[:, -1].min() < 1e-2


@pytest.mark.slow
def test_minimize_rejects_trials_outside_the_domain_and_never_ends_at_one():
    optimizer, starts = oe.ell_agd(LOG_ELL), np.linspace(20, 90, 200, dtype="f")
    by_hand = lambda x: history(x_minus_log, x, optimizer, 47)
    values, states = jax.device_get(jax.jit(jax.vmap(by_hand))(starts))
    outside = np.isnan(values[:, 46])
    assert outside.any()

    run = lambda x, n: oe.minimize(x_minus_log, x, optimizer, max_steps=n)
    cut = jax.vmap(lambda x: run(x, 46))(starts)
    assert np.all(cut.params > 0)
    assert np.all(cut.status[outside] == oe.Status.MAX_STEPS)
    assert np.all(cut.num_steps[outside] < 46)
    lanes = np.arange(len(starts))
    np.testing.assert_allclose(cut.value, values[lanes, cut.num_steps], rtol=1e-3)

    end = jax.vmap(lambda result: run(result, 100))(cut)
    assert end.success.all()
    np.testing.assert_allclose(end.params, 1, atol=1e-4)
    assert np.all(end.opt_state.gap_factor < states.gap_factor[:, 0] / 100)


def reference(x, restart, steps):
    """docs/theory.md on x − log x, in plain floats. Yields y, C and what happened."""
    y, z, big_a, big_b, big_w, big_l, factor = x, x, 0, 0, 0, None, np.inf
    for _ in range(steps):
        big_l = big_l if big_a else LOG_ELL(abs(1 - 1 / y))
        a = max(np.roots([big_l, -1, -big_a]))
        tau = a / (big_a + a)
        x = y + tau * (z - y)
        g, ell = 1 - 1 / x, LOG_ELL(abs(1 - 1 / x))
        if x <= 0 or ell > big_l:
            big_l, event = 4 * big_l, "outside" if x <= 0 else "steep"
        elif restart and g * (x - y) > g * g / ell / 2:
            z, big_a, big_b, event = y, 0, big_w, "restart"
        else:
            big_w = (1 - tau) * big_w + tau * (big_a + big_b) + 1 / ell
            y, z, big_a, big_l = (
                x - g / ell,
                z - a * g,
                big_a + a,
                max(1.1 * ell, big_l / 2),
            )
            factor, event = min(factor, 0.5 / (big_a + big_b)), "step"
        yield y, factor, event


@pytest.mark.parametrize("restart", [False, True])
def test_the_steps_are_those_of_the_docs(x64, restart):
    starts, seen = np.array([1e-3, 30.0, 50.0, 80.0]), set()
    run = lambda x: history(x_minus_log, x, oe.ell_agd(LOG_ELL, restart=restart), 45)[1]
    states = jax.device_get(jax.jit(jax.vmap(run))(starts))
    for x, points, factors in zip(starts, *states[:2], strict=True):
        y, factor, events = map(np.array, zip(*reference(x, restart, 45), strict=True))
        live = np.minimum.accumulate(abs(y - 1)) > 1e-9  # Later, rounding decides.
        assert_trees_close((points[live], factors[live]), (y[live], factor[live]), 1e-9)
        seen |= set(events[live])
    assert seen == {"step", "outside", "steep"} | ({"restart"} if restart else set())


def test_the_factor_falls_as_one_over_k_squared_and_is_nearly_attained(x64):
    # Nesterov's worst function: no gradient method has a gap under 3LR²/(32(k + 1)²).
    k, n = 100, 201
    fun = lambda x: jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) / 2 - x[0]
    solution = 1 - np.arange(1, n + 1) / (n + 1)
    _, states = history(fun, jnp.zeros(n), oe.ell_agd(oe.Constant(4), restart=False), k)
    assert np.all(states.gap_factor <= 2 * 1.1 * 4 / np.arange(1, k + 1) ** 2)
    gap = fun(states.certified_params[-1]) - fun(solution)
    assert 1 / 25 < gap / (states.gap_factor[-1] * solution @ solution) <= 1


@pytest.mark.parametrize(
    ("ell", "size"),
    [
        (oe.Constant(1e30), 3e38),
        (oe.Affine(1, 1), 3e38),
        (oe.Power(1, 1, 2), 1e30),
        (oe.Power(1, 1, 200), 0.22),
        (oe.Exponential(1, 1), 10),
        (oe.Affine(1e-30, 1), 1e-25),
    ],
    ids=repr,
)
def test_the_first_step_is_g_over_ell_at_any_size(ell, size):
    grad, optimizer = np.float32([0.75 * size, size]), oe.ell_agd(ell)
    update = lambda x: optimizer.update(grad, optimizer.init(x), x, value=0.0)
    updates, state = jax.jit(update)(jnp.zeros(2))
    curvature = float(exact_ell(ell)(1.25 * float(grad[1])))
    expected = -grad.astype(float) / curvature
    assert_trees_close((updates, state.certified_params), (expected, expected), 1e-4)
    assert curvature > 1e37 or state.gap_factor == pytest.approx(curvature / 2, 1e-4, 0)
    assert float(state.gap_factor) >= 0.9999 * curvature / 2


def test_a_run_from_a_gradient_whose_ell_overflows():
    values, states = history(barrier, jnp.float32(1e-25), oe.ell_agd(BARRIER_ELL), 250)
    gaps = barrier(states.certified_params) - np.log(400)
    assert states.gap_factor[0] == np.inf > states.gap_factor[-1]
    assert np.all(gaps <= states.gap_factor * 0.05**2 + 1e-6)
    np.testing.assert_allclose(values[-1], np.log(400), rtol=1e-6)


def test_a_sweep_over_ell_agrees_with_single_runs():
    run = lambda ell: history(x_minus_log, 50.0, oe.ell_agd(ell), 30)[1][:2]
    ells = oe.Power(np.array([2.0, 9.0]), np.array([2.0, 3.0]), np.array([2.0, 5.0]))
    single = jax.jit(run)
    lanes = [single(oe.Power(2, 2, 2)), single(oe.Power(9, 3, 5))]
    stacked = jax.tree.map(lambda *xs: np.stack(xs), *lanes)
    assert_trees_close(jax.jit(jax.vmap(run))(ells), stacked, rtol=1e-3)


def test_derivatives_pass_through_rejections(x64):
    @jax.jit
    def end(point):
        optimizer = oe.ell_agd(lambda s: point[1] * LOG_ELL(s))
        values, states = history(x_minus_log, point[0], optimizer, 45)
        return states.certified_params.sum(), values

    point, h = np.array([50.0, 1.0]), 1e-6
    slopes, values = jax.jit(jax.grad(end, has_aux=True))(point)
    assert np.isnan(values).any()
    differences = [(end(point + d)[0] - end(point - d)[0]) / 2 / h for d in h * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "ell"),
    [(-1.0, LOG_ELL), (5.0, lambda s: s - 1), (5.0, oe.Constant(0.1))],
    ids=["bad start", "negative ℓ", "y steps outside"],
)
def test_a_hopeless_run_ends_in_nan_and_certifies_nothing(x, ell):
    values, states = history(x_minus_log, x, oe.ell_agd(ell), 40)
    assert np.isnan(values[-1])
    assert (states.voided[-1], states.gap_factor[-1]) == (1, np.inf)


def test_an_altered_update_voids_the_certificate_for_good():
    once = optax.scale_by_schedule(lambda count: jnp.where(count == 2, 0.99, 1))
    _, (states, _) = history(loss, start(), optax.chain(oe.ell_agd(ELL), once), 40)
    assert np.isfinite(states.gap_factor).tolist() == [True] * 3 + [False] * 37
    np.testing.assert_allclose(states.certified_params["w"][-1], 0.5, atol=1e-3)


def beside_a_large_entry(params):
    """Lowest at 1e4 and 1, with ℓ = 1. The small entry moves by about 1e-3 a step."""
    large, small = (x.astype(float) for x in jax.tree.leaves(params))
    return (large - 1e4) ** 2 / 2 + 1e-3 * (small - 1) ** 2 / 2


@pytest.mark.parametrize(
    ("link", "dtype"),
    [(optax.set_to_zero(), "float32"), (optax.scale(1 + 1e-9), "float64")],
    ids=["zeroed", "float64 beside float32"],
)
def test_a_large_or_coarse_entry_hides_no_altered_update(link, dtype):
    optimizer = optax.chain(oe.ell_agd(oe.Constant(1.0)), link)
    with jax.enable_x64(dtype == "float64"):
        params = jnp.float32(1e4), jnp.zeros((), dtype)
        _, (states, _) = history(beside_a_large_entry, params, optimizer, 3)
    assert states.voided.tolist() == [0, 1, 1]
    assert np.isfinite(states.gap_factor).tolist() == [True, False, False]


def test_a_projection_voids_the_certificate_once_it_alters_a_step():
    optimizer = oe.ell_agd(oe.Constant(1.0))

    def run(upper):
        def step(carry, _):
            x, state = carry
            updates, state = optimizer.update(jax.grad(beside_a_large_entry)(x), state, x)
            trial = optax.apply_updates(x, updates)
            x = optax.projections.projection_box(trial, (0.0, 0.0), (2e4, upper))
            return (x, state), (trial[1], state.voided)

        x = jnp.float32(1e4), jnp.float32(0)
        return jax.lax.scan(step, (x, optimizer.init(x)), length=30)[1]

    run = jax.jit(run)
    trials, voided = run(np.float32(2))
    assert not voided.any()
    _, voided = run(trials[20] * (1 - 1e-5))
    assert voided.tolist() == [0] * 21 + [1] * 9


@pytest.mark.parametrize("restart", [False, True])
def test_rounding_alone_never_voids_the_certificate(x64, restart):
    def run(curvature, solution, x):
        def fun(x):
            terms = jax.tree.map(lambda c, s, x: c @ (x - s) ** 2, curvature, solution, x)
            return sum(term.astype(float) for term in terms) / 2

        optimizer = oe.ell_agd(oe.Constant(1.0), restart=restart)
        return history(fun, x, optimizer, 300)[1].voided[-1]

    # Entries of any size fall to 0 in one step, cross it, or fade until they underflow.
    rng, shape = np.random.default_rng(0), (500, 2)
    sizes = lambda: rng.normal(size=shape) * 10 ** rng.uniform(-12, 6, shape)
    leaves = lambda draw: [draw().astype(dtype) for dtype in ("float32", "float64")]
    curvature = leaves(lambda: rng.choice([1, 1 - 1e-6, 0.9, 0.3, 1e-3], shape))
    solution = leaves(lambda: sizes() * rng.integers(2, size=shape))
    problems, sweep = (curvature, solution, leaves(sizes)), jax.jit(jax.vmap(run))
    assert not sweep(*problems).any()
    with jax.enable_x64(False):
        assert not sweep(*problems).any()


def test_a_saved_state_resumes_with_its_certificate():
    params, saved = pickle.loads((STATES / "ell_agd-0.2.pickle").read_bytes())
    step, state = stepper(oe.ell_agd(ELL)), saved
    for _ in range(3):
        params, state = step(params, state)
    assert state.voided == 0
    assert state.gap_factor < saved.gap_factor < np.inf


def test_the_start_is_the_first_params_and_not_those_of_init():
    optimizer = oe.ell_agd(oe.Constant(4.0))
    updates, state = optimizer.update(2.0, optimizer.init(-9.0), 1.0)
    assert_trees_close((updates, *state[:3]), (-0.5, 0.5, 2.0, 0))


@pytest.mark.slow
def test_strict_settings_complex_leaves_and_export():
    optimizer = oe.ell_agd(lambda s: 2 + jnp.sqrt(s))
    params = {"z": jnp.array([1 + 2j]), "x": jnp.ones(2)}
    step = lambda x: optimizer.update(x, optimizer.init(x), x, value=0.0)[0]
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        updates = jax.jit(step)(params)
        shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
        exported = jax.export.export(jax.jit(step))(shape)
    assert_trees_close(updates, optax.tree.scale(-1 / (2 + 7**0.25), params))
    np.testing.assert_allclose(exported.call(jnp.ones(16)), -1 / 4, rtol=1e-6)


def test_bad_input_is_named():
    optimizer = oe.ell_agd(BARRIER_ELL)
    state = optimizer.init(1.0)
    for name, call in {
        "`ell`": lambda: oe.ell_agd(1.0),
        "`restart`": lambda: oe.ell_agd(ELL, restart="no"),
        "`params` has a leaf": lambda: optimizer.init(jnp.arange(2)),
        "needs `params`": lambda: optimizer.update(1.0, state, value=0.0),
        "needs `value`": lambda: optimizer.update(1.0, state, 1.0),
    }.items():
        with pytest.raises(TypeError, match=name):
            call()

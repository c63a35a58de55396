"""What `ell_lbfgs` and `adaptive_ell_gd` both promise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.adaptive.runs import evaluations, rosenbrock, run
from tests.functions import FUNCTIONS
from tests.helpers import (
    Counted,
    assert_trees_close,
    barrier,
    half_square,
    lane,
    train,
    two_exponentials,
    x_minus_log,
)

pytestmark = pytest.mark.parametrize("make", [oe.ell_lbfgs, oe.adaptive_ell_gd])


@pytest.mark.slow
@pytest.mark.parametrize("x64_on", [False, True])
def test_the_guarantee(make, x64_on):
    """Steps stay finite, point downhill, and lower f enough or stay within rounding."""
    functions = list(FUNCTIONS.values())
    which = np.repeat(np.arange(len(functions)), 12)
    starts = np.concatenate([f.draw(12, 4) for f in functions])

    @jax.jit
    @jax.vmap
    def check(index, start):
        fun = lambda x: jnp.sum(jax.lax.switch(index, [f.phi for f in functions], x))
        result = run(fun, start, 300, make(), tol=1e-3)
        points = result.trace.records[0]
        return result, points, *jax.vmap(jax.value_and_grad(fun))(points)

    with jax.enable_x64(x64_on):
        result, x, f, grads = jax.device_get(check(which, starts))
    assert result.success.all()
    assert np.isfinite(f).all() and np.isfinite(grads).all()
    eps = np.finfo(f.dtype).eps
    noise = (eps ** (7 / 8) + 2 * eps) * (np.abs(f) + 1)
    slope = np.sum(grads[:, :-1] * np.diff(x, axis=1), axis=2)
    assert np.all(slope <= 0)
    assert np.all(np.diff(f) <= 1e-4 * slope + noise[:, :-1])
    assert np.all(f <= np.minimum.accumulate(f, axis=1) + noise)


@pytest.mark.slow
def test_at_the_rounding_floor_steps_still_descend_and_runs_end(make):
    rng = np.random.default_rng(0)
    roots, centres = rng.normal(size=(200, 3, 3)), 10 ** rng.uniform(-3, 3, (200, 3))

    @jax.vmap
    def go(root, centre):
        fun = lambda x: half_square(root @ (x - centre)) + 0.1 * x.sum()
        result = run(fun, jnp.zeros(3), 400, make(), tol=1e-7)
        return result.status, result.trace.records[0], result.trace.records[1].grad

    status, x, grads = jax.device_get(go(roots, centres))
    steps = np.diff(x.astype(float), axis=1)[:, 1:]
    terms = grads[:, 1:-1] * steps
    assert np.all(terms.sum(axis=2) <= 1e-6 * np.abs(terms).sum(axis=2))
    assert np.mean(status == oe.Status.MAX_STEPS) < 0.02


def test_with_narrower_gradients_the_tested_point_is_the_applied_one(make):
    fun = lambda x: -x - 1e-6 * jnp.log(1 - x)

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        grad = grad.astype("bfloat16")
        update, state = make().update(grad, state, x, value=value, grad=grad, value_fn=fun)
        assert update.dtype == "bfloat16"
        return (x + update, state), (fun(x + update), state.value)

    go = jax.vmap(lambda x: jax.lax.scan(step, (x, make().init(x)), length=30)[1])
    np.testing.assert_array_equal(*go(jnp.linspace(-3, 0.9, 200)))


@pytest.mark.slow
def test_learning_the_exponent_pays_on_huge_float32_gradients(make):
    learned = run(two_exponentials, 87.0, 200, make())
    frozen = run(two_exponentials, 87.0, 200, make(learn_exponent=False))
    assert learned.success and frozen.success
    assert not frozen.trace.records[1].ell_exponent.any()
    assert evaluations(learned) < 0.6 * evaluations(frozen)


@pytest.mark.slow
def test_a_float32_start_whose_curvature_overflows(make):
    np.testing.assert_allclose(
        run(barrier, 1e-30, 100, make(), tol=1e-3).params, 0.05, rtol=1e-4
    )


@pytest.mark.parametrize("x64_on", [False, True])
@pytest.mark.slow
def test_rescaling_f_or_x_changes_little(make, x64_on):
    base = lambda x: two_exponentials(x * np.array([1, 2, 3]) + np.array([6, -4, 9]))

    @jax.jit
    @jax.vmap
    def scaled(f_scale, x_scale):
        fun = lambda x: f_scale * base(x / x_scale)
        return run(fun, jnp.zeros(3), 100, make(), tol=0.3 * f_scale / x_scale)

    with jax.enable_x64(x64_on):
        result = scaled(*10.0 ** np.array([[0, 6, -6, 0, 0], [0, 0, 0, 6, -6]]))
    assert result.success.all()
    counts = [evaluations(lane(result, i)) for i in range(5)]
    # Rounding in float32 can tip a borderline trial, which costs a few evaluations.
    assert np.ptp(counts[:3]) <= (0 if x64_on else 5)
    # The first trial has length 1 whatever x's scale, and 1e6 is 20 doublings away.
    assert counts[3] <= counts[0] + 22 and counts[4] <= counts[0] + 15


@pytest.mark.slow
def test_lanes_equal_their_solo_runs(make, x64):
    starts = jnp.array([[-1.2, 1.0], [3.0, 3.0], [np.nan, 0.0]])
    solo = jax.jit(lambda x: oe.minimize(rosenbrock, x, make(), max_steps=12, tol=1e-5))
    sweep = jax.vmap(solo)(starts)
    for i, start in enumerate(starts):
        assert_trees_close(lane(sweep, i), solo(start), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_mixed_and_complex_leaves(make):
    start = {"a": jnp.ones(2, "float16"), "b": None, "z": jnp.array([3 - 4j, 1j])}
    fun = lambda p: jnp.cosh(half_square(p) / 2) + half_square(p["z"] - 1j)
    result = run(fun, start, 100, make(), tol=1e-2)
    assert result.success
    assert result.params["a"].dtype == "float16"
    assert_trees_close(
        result.opt_state.grad["z"], jax.grad(fun)(result.params)["z"], 0, 1e-3
    )


@jax.custom_jvp
def wrong_gradient(x):
    return x**2


wrong_gradient.defjvp(lambda x, t: (x[0] ** 2, -2 * x[0] * t[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (wrong_gradient, 1.0),
        (lambda x: jnp.where(x == 0, x, jnp.nan), 0.0),
        (lambda x: jnp.where(x < 1, jnp.inf, x), 2.0),  # The infimum is on the wall.
        (lambda x: x, 0.0),
    ],
)
def test_it_reports_that_it_is_stuck_and_then_stops_evaluating(make, fun, start):
    result = run(fun, start, 300, make())
    trials = result.trace.records[1].num_trials
    assert (result.status, result.opt_state.stalled) == (oe.Status.STALLED, 1)
    assert trials.max() <= 40
    assert trials[-100:].sum() == 0
    assert np.isfinite(result.params) and result.value <= fun(start) + 1e-6


def test_at_the_optimum_and_outside_the_domain_it_stays_put(make):
    for start, stalled in ((1.0, 0), (-1.0, 1)):
        x, state = train(make(), 2, x_minus_log, jnp.array(start))
        assert (x, state.stalled, state.num_trials) == (start, stalled, 0)


def test_keywords_reach_value_fn(make):
    fun = lambda x, target: half_square(x - target)
    x = jnp.zeros(2)
    value, grad = jax.value_and_grad(fun)(x, 4.0)
    update, state = make().update(
        grad, make().init(x), x, value=value, grad=grad, value_fn=fun, target=4.0
    )
    assert state.value == fun(x + update, 4.0) < value


@pytest.mark.slow
def test_it_can_follow_a_changing_loss(make):
    result = oe.minimize_stochastic(
        lambda x, rows: jnp.mean(jnp.cosh(x - rows)),
        20.0,
        make(),
        np.linspace(0, 2, 99),
        key=jax.random.key(0),
        batch_size=400,
        max_steps=40,
    )
    assert result.params == pytest.approx(1, abs=0.15)


def test_missing_keywords_are_named(make):
    with pytest.raises(TypeError, match="value_fn=f"):
        make().update(1.0, make().init(1.0), 1.0)
    assert isinstance(make(), optax.GradientTransformationExtraArgs)


@pytest.mark.slow
def test_the_first_step_does_not_leap_onto_a_plateau(make):
    t = np.linspace(-10, 10, 100)
    curve = lambda a, c, w: 100 + jnp.exp(a - ((t - c) / jnp.exp(w)) ** 2 / 2)
    truth = np.log(50), 0, np.log(1.5)
    peak = lambda p: jnp.mean(curve(*p) - curve(*truth) * jnp.log(curve(*p)))
    morse = lambda r: -76 + 0.2 * (1 - jnp.exp(-1.2 * (r - 1.4))) ** 2
    for fun, start, minimum in (morse, 0.7, 1.4), (peak, np.log([200, 1.35, 2]), truth):
        result = oe.minimize(fun, start, make())
        assert result.success
        np.testing.assert_allclose(result.params, minimum, atol=1e-3)


def test_noise_that_rejects_the_shortest_trial_does_not_end_the_run(make):
    """The first trial is one ulp long, and f rises there by more than its own rounding."""
    start = np.float32(1e7)
    noise = lambda x: jax.lax.stop_gradient(jnp.where(x == start, 0, 5e3))
    fun = lambda x: (x - start - 1e3) ** 2 + noise(x)
    assert run(fun, start, 50, make()).params == start + 1e3


def test_values_noisier_than_their_rounding_do_not_stall_a_run(make):
    curvatures = np.geomspace(1, 30, 4)
    noise = lambda x: jax.lax.stop_gradient(1e-4 * jnp.sin(1e7 * x.sum()))  # 100 ulps.
    fun = lambda x: 10 + curvatures @ jnp.cosh(x - 1) - curvatures.sum() + noise(x)
    starts = np.random.default_rng(0).normal(size=(50, 4))
    result = jax.vmap(lambda x: oe.minimize(fun, x, make(), tol=1e-3))(starts)
    assert result.success.mean() >= 0.9
    values = np.asarray(result.trace.value)
    assert np.all(values <= np.minimum.accumulate(values, axis=1) + 4e-4)


def test_a_far_minimum_of_a_parabola_is_not_reached_by_doubling(make, x64):
    fun = Counted(lambda x: (x - 1e4) ** 2)
    result = oe.minimize(fun, 0.0, make(), tol=1e-3)
    assert result.success and fun.runs <= 8  # It is 13 doublings away.


def test_a_narrow_curved_valley_ends_at_its_minimum(make, x64):
    maratosb = lambda x: x[0] + 1e6 * (x @ x - 1) ** 2
    result = oe.minimize(maratosb, np.array([1.1, 0.1]), make(), tol=1e-6)
    np.testing.assert_allclose(result.params, [-1, 0], atol=1e-5)


@pytest.mark.slow
def test_an_unpartitioned_model_and_reverse_mode_name_their_remedies(make):
    import equinox as eqx

    model = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))
    fun = lambda model: model(jnp.ones(2)) ** 2
    value, grad = eqx.filter_value_and_grad(fun)(model)
    state = make().init(eqx.filter(model, eqx.is_array))
    with pytest.raises(TypeError, match=r"`params`.*equinox\.partition"):
        make().update(grad, state, model, value=value, grad=grad, value_fn=fun)

    by_hand = lambda a: train(make(), 1, lambda x: jnp.cosh(x - a), jnp.array(0.0))[0]
    driven = lambda a: (
        run(lambda x: jnp.cosh(x - a), 0.0, 2, make(), implicit_diff=False).params
    )
    for solution in (by_hand, driven):
        with pytest.raises(ValueError, match="implicit_diff=True"):
            jax.eval_shape(jax.vmap(jax.grad(solution)), jnp.ones(2))


@pytest.mark.slow
def test_forward_derivatives_match_finite_differences(make, x64):
    after = jax.jit(
        lambda a: run(lambda x: jnp.cosh(x - a), 0.0, 2, make(), implicit_diff=False).params
    )
    difference = (after(1.4 + 1e-6) - after(1.4 - 1e-6)) / 2e-6
    assert difference > 0.5
    assert jax.jacfwd(after)(1.4) == pytest.approx(float(difference), rel=1e-5)


def test_a_large_rise_in_a_small_parameter_is_not_taken_for_rounding(make):
    x = np.linspace(50, 900, 20)
    curve = lambda b: b[0] * b[1] * x / (1 + b[1] * x)
    fun = lambda b: jnp.sum((curve(b) - curve([300, 2e-4])) ** 2)
    start = jnp.array([400.0, 1.6e-4])
    assert fun(train(make(), 1, fun, start)[0]) < fun(start) / 2

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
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

ADAPTIVE = oe.adaptive_ell_gd()


def run(fun, start, max_steps=100, optimizer=ADAPTIVE, **options):
    record = lambda it: (it.params, it.opt_state)
    return oe.minimize(fun, start, optimizer, max_steps=max_steps, record=record, **options)


def evaluations(result):
    return 1 + int(result.trace.records[1].num_trials[: result.num_steps + 1].sum())


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("x64_on", [False, True])
def test_the_guarantee(x64_on):
    """Steps stay finite, point downhill, and lower f enough or stay within rounding."""
    functions = list(FUNCTIONS.values())
    which = np.repeat(np.arange(len(functions)), 12)
    starts = np.concatenate([f.draw(12, 4) for f in functions])

    @jax.jit
    @jax.vmap
    def check(index, start):
        fun = lambda x: jnp.sum(jax.lax.switch(index, [f.phi for f in functions], x))
        result = run(fun, start, 300, tol=1e-3)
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


def test_at_the_rounding_floor_steps_still_descend_and_runs_end():
    rng = np.random.default_rng(0)
    roots, centres = rng.normal(size=(200, 3, 3)), 10 ** rng.uniform(-3, 3, (200, 3))

    @jax.vmap
    def go(root, centre):
        fun = lambda x: half_square(root @ (x - centre)) + 0.1 * x.sum()
        result = run(fun, jnp.zeros(3), 400, tol=1e-7)
        return result.status, result.trace.records[0], result.trace.records[1].grad

    status, x, grads = jax.device_get(go(roots, centres))
    steps = np.diff(x.astype(float), axis=1)[:, 1:]
    terms = grads[:, 1:-1] * steps
    assert np.all(terms.sum(axis=2) <= 1e-6 * np.abs(terms).sum(axis=2))
    assert np.mean(status == oe.Status.MAX_STEPS) < 0.02


def test_with_narrower_gradients_the_tested_point_is_the_applied_one():
    fun = lambda x: -x - 1e-6 * jnp.log(1 - x)

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        grad = grad.astype("bfloat16")
        update, state = ADAPTIVE.update(
            grad, state, x, value=value, grad=grad, value_fn=fun
        )
        assert update.dtype == "bfloat16"
        return (x + update, state), (fun(x + update), state.value)

    go = jax.vmap(lambda x: jax.lax.scan(step, (x, ADAPTIVE.init(x)), length=30)[1])
    np.testing.assert_array_equal(*go(jnp.linspace(-3, 0.9, 200)))


@pytest.mark.parametrize("has_aux", [False, True])
def test_an_accepted_first_trial_costs_one_evaluation(has_aux):
    fun = Counted(lambda x: (rosenbrock(x), x) if has_aux else rosenbrock(x))
    result = oe.minimize(
        fun,
        jnp.array([-1.2, 1.0]),
        ADAPTIVE,
        max_steps=20,
        has_aux=has_aux,
        record=lambda it: it.opt_state.num_trials,
    )
    trials = result.trace.records
    assert np.sum(trials == 1) > 10
    # An auxiliary output is computed once more, for the result, and not for records
    # that ignore it unless, as here, the function has a side effect.
    assert fun.runs == 1 + trials.sum() + has_aux * 22


def test_on_a_quadratic_it_is_the_conjugate_gradient_method(x64):
    curvatures = np.geomspace(1, 100, 6)
    result = run(lambda x: curvatures @ x**2, np.ones(6), tol=1e-7)
    assert result.success
    assert result.num_steps <= 6 + 2


@pytest.mark.parametrize(
    ("fun", "start", "rho"),
    [
        (lambda x: x**2 + 1e4, 30.0, 0),
        (lambda x: x**4, 100.0, 2 / 3),
        (two_exponentials, 40.0, 1),
        (barrier, 1e-9, 2),
        (lambda x: x - jnp.sqrt(x), 1e-14, 3),
    ],
)
def test_the_learned_ell_is_the_local_curvature(x64, fun, start, rho):
    result = run(fun, start, 2 if rho else 1)
    state, curvature = result.opt_state, jax.hessian(fun)(result.params)
    assert state.ell_exponent == pytest.approx(rho, abs=0.02)
    learned = state.ell(result.grad_norm * np.array([1, 2]))
    np.testing.assert_allclose(learned, [curvature, 2**rho * curvature], rtol=0.03)


def test_learning_the_exponent_pays_on_huge_float32_gradients():
    learned = run(two_exponentials, 87.0, 200)
    frozen = run(two_exponentials, 87.0, 200, oe.adaptive_ell_gd(learn_exponent=False))
    assert learned.success and frozen.success
    assert not frozen.trace.records[1].ell_exponent.any()
    assert evaluations(learned) < evaluations(frozen) / 3


def test_a_float32_start_whose_curvature_overflows():
    np.testing.assert_allclose(run(barrier, 1e-30, tol=1e-3).params, 0.05, rtol=1e-4)


@pytest.mark.parametrize("x64_on", [False, True])
@pytest.mark.parametrize("shifted", [False, True], ids=["f0 > 0", "f0 = 0"])
def test_rescaling_f_or_x_changes_little(x64_on, shifted):
    base = lambda x: two_exponentials(x * np.array([1, 2, 3]) + np.array([6, -4, 9]))

    @jax.jit
    @jax.vmap
    def scaled(f_scale, x_scale):
        fun = lambda x: f_scale * (base(x / x_scale) - shifted * base(np.zeros(3)))
        return run(fun, jnp.zeros(3), tol=0.3 * f_scale / x_scale)

    with jax.enable_x64(x64_on):
        result = scaled(*10.0 ** np.array([[0, 6, -6, 0, 0], [0, 0, 0, 6, -6]]))
    assert result.success.all()
    counts = [evaluations(lane(result, i)) for i in range(5)]
    # Rounding in float32 can tip a borderline trial, which costs a few evaluations.
    assert max(counts) <= min(counts) + (15 if shifted else 3 if x64_on else 5)


@pytest.mark.parametrize("offset", [-2.9, 1e6, 1e12])
def test_a_misleading_first_guess_is_corrected(x64, offset):
    result = run(lambda x: x_minus_log(x) + np.log(3) + offset, 3.0, tol=1e-6)
    assert result.success
    assert evaluations(result) < 25


def test_a_first_guess_lost_in_rounding_grows():
    result = run(lambda x: (x - 1e6) ** 2 - 9999.999, 1e6 + 100)
    assert (result.success, result.params) == (True, 1e6)


def test_lanes_equal_their_solo_runs(x64):
    starts = jnp.array([[-1.2, 1.0], [3.0, 3.0], [np.nan, 0.0]])
    solo = jax.jit(lambda x: oe.minimize(rosenbrock, x, ADAPTIVE, max_steps=12))
    sweep = jax.vmap(solo)(starts)
    for i, start in enumerate(starts):
        assert_trees_close(lane(sweep, i), solo(start), rtol=1e-6, atol=1e-9)


def test_a_resumed_run_equals_one_long_run():
    go = lambda x, n: oe.minimize(rosenbrock, x, ADAPTIVE, max_steps=n)
    start = jnp.array([-1.2, 1.0])
    assert_trees_close(go(go(start, 9), 9).opt_state, go(start, 18).opt_state, rtol=0)


def test_mixed_and_complex_leaves():
    start = {"a": jnp.ones(2, "float16"), "b": None, "z": jnp.array([3 - 4j, 1j])}
    fun = lambda p: jnp.cosh(half_square(p) / 2) + half_square(p["z"] - 1j)
    result = run(fun, start, tol=1e-2)
    assert result.success
    assert result.params["a"].dtype == "float16"
    assert_trees_close(
        result.opt_state.grad["z"], jax.grad(fun)(result.params)["z"], 0, 1e-3
    )


@jax.custom_jvp
def wrong_gradient(x):
    return x**2


wrong_gradient.defjvp(lambda x, t: (x[0] ** 2, -2 * x[0] * t[0]))


@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (wrong_gradient, 1.0),
        (lambda x: jnp.where(x == 0, x, jnp.nan), 0.0),
        (lambda x: jnp.where(x < 1, jnp.inf, x), 2.0),  # The infimum is on the wall.
        (lambda x: x, 0.0),
    ],
)
def test_it_reports_that_it_is_stuck_and_then_stops_evaluating(fun, start):
    result = run(fun, start, 300)
    trials = result.trace.records[1].num_trials
    assert (result.status, result.opt_state.stalled) == (oe.Status.STALLED, 1)
    assert trials.max() <= 40
    assert trials[-100:].sum() == 0
    assert np.isfinite(result.params) and result.value <= fun(start) + 1e-6


def test_at_the_optimum_and_outside_the_domain_it_stays_put():
    for start, stalled in ((1.0, 0), (-1.0, 1)):
        x, state = train(ADAPTIVE, 2, x_minus_log, jnp.array(start))
        assert (x, state.stalled, state.num_trials) == (start, stalled, 0)


def test_keywords_reach_value_fn():
    fun = lambda x, target: half_square(x - target)
    x = jnp.zeros(2)
    value, grad = jax.value_and_grad(fun)(x, 4.0)
    update, state = ADAPTIVE.update(
        grad, ADAPTIVE.init(x), x, value=value, grad=grad, value_fn=fun, target=4.0
    )
    assert state.value == fun(x + update, 4.0) < value


def test_it_can_follow_a_changing_loss():
    result = oe.minimize_stochastic(
        lambda x, rows: jnp.mean(jnp.cosh(x - rows)),
        20.0,
        ADAPTIVE,
        np.linspace(0, 2, 99),
        key=jax.random.key(0),
        batch_size=400,
        max_steps=40,
    )
    assert result.params == pytest.approx(1, abs=0.15)


def test_missing_keywords_are_named():
    with pytest.raises(TypeError, match="value_fn=f"):
        ADAPTIVE.update(1.0, ADAPTIVE.init(1.0), 1.0)
    assert isinstance(ADAPTIVE, optax.GradientTransformationExtraArgs)

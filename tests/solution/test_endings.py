"""A run ends when it should, and names the check that failed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import optax_ell as oe
from optax_ell._findings import MAX_DENSE
from tests.helpers import Counted, lane, mixture


def process(z, x, y):
    """A Gaussian process, in the logs of three length-scales, a height and the noise."""
    u = x / jnp.exp(z[None, :3])
    squares = jnp.sum((u[:, None] - u[None]) ** 2, -1)
    kernel = jnp.exp(2 * z[3] - squares / 2) + (jnp.exp(2 * z[4]) + 1e-6) * jnp.eye(50)
    root = jnp.linalg.cholesky(kernel)
    white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return white @ white / 2 + jnp.log(jnp.diag(root)).sum()


def is_plateau(result, *entries):
    """Whether the run stalled on a plateau, and blames one of these parameters."""
    said = [f"hardly depends on `params[{i}]`" in result.message for i in entries]
    return result.status == oe.Status.STALLED and any(said)


def observations(weight):
    rng = np.random.default_rng(2)
    x = rng.uniform(size=(10, 50, 3))
    y = np.sin(5 * x[..., 0]) + weight * np.cos(3 * x[..., 1]) * x[..., 2]
    return x, y + 0.1 * rng.normal(size=(10, 50))


@pytest.mark.slow
def test_minima_whose_gradient_is_noise_succeed():
    fit = jax.jit(lambda *data: oe.minimize(process, jnp.zeros(5), args=data))
    both = jax.jit(jax.value_and_grad(process))
    for data in zip(*observations(1), strict=True):
        result = fit(*data)
        assert result.success and not result.flat
        with jax.enable_x64(True):
            start = np.asarray(result.params, float)
            exact = scipy.optimize.minimize(both, start, data, jac=True).x
        np.testing.assert_allclose(np.exp(result.params), np.exp(exact), rtol=1e-2)


@pytest.mark.slow
def test_a_length_scale_that_runs_off_ends_the_run(x64):
    fun, (x, y) = Counted(process), observations(0)
    result = oe.minimize(fun, jnp.zeros(5), args=(x[7], y[7]))
    assert result.status == oe.Status.STALLED and fun.runs < 400
    assert any(f"`params[{i}]` runs off" in result.message for i in (1, 2))
    assert "float64" not in result.message


def fit_two_decays(start):
    t = np.linspace(0, 900, 40)
    y = 9000 * np.exp(-0.03 * t) + 1600 * np.exp(-0.003 * t)
    curve = lambda b: b[0] * jnp.exp(-b[1] * t) + b[2] * jnp.exp(-b[3] * t)
    return oe.minimize(lambda b: jnp.sum((curve(b) - y) ** 2), start)


@pytest.mark.slow
def test_a_faint_plateau_is_seen_beside_the_noise_of_steep_directions():
    starts = np.random.default_rng(0).uniform(0.8, 1.2, (256, 4)) * [3600, 2.7, 7100, 0.01]
    result = jax.device_get(jax.vmap(fit_two_decays)(starts))
    lost = np.asarray(result.value > 1e4)  # The first term has died out.
    assert lost.any() and np.all(result.status[lost] == oe.Status.STALLED)
    assert np.mean([is_plateau(lane(result, i), 1) for i in np.flatnonzero(lost)]) > 0.9
    assert result.success[~lost].all() and np.all(result.value[~lost] < 1e-2)


@pytest.mark.slow
def test_a_plateau_is_no_success_however_far_out_it_is_met():
    starts = np.array([[3700, rate, 6900, 0.012] for rate in np.geomspace(1e7, 1e20, 16)])
    result = jax.vmap(fit_two_decays)(starts)
    assert not np.any(result.success & (result.value > 1e4))


@pytest.mark.slow
def test_a_plateau_at_0_is_no_exact_fit_however_far_out_it_is_met():
    fun = lambda p: p[1] ** 2 - jnp.exp(-((p[0] - 3) ** 2))
    starts = np.c_[np.geomspace(30, 1e18, 40), np.linspace(0.3, 2, 40)]
    assert not jax.vmap(lambda p: oe.minimize(fun, p))(starts).success.any()


@pytest.mark.slow
def test_a_saturated_sigmoid_is_a_plateau_in_any_units():
    t = np.linspace(5, 80, 25)
    curve = lambda b: b[0] * (1 + jnp.tanh(b[1] - b[2] * t))
    fun = lambda b, units: jnp.sum((curve(b / units) - curve([35, 2.5, 0.06])) ** 2)
    fit = lambda units: oe.minimize(fun, units * np.array([20, 400, 0.1]), args=(units,))
    result = jax.vmap(fit)(10.0 ** np.random.default_rng(0).integers(-9, 7, (64, 3)))
    assert all(is_plateau(lane(jax.device_get(result), i), 1, 2) for i in range(64))
    np.testing.assert_allclose(result.value, 25 * np.var(curve([35, 2.5, 0.06])), rtol=1e-3)


@pytest.mark.slow
def test_saturated_logits_are_a_plateau_along_their_common_shift():
    shares = lambda z: jax.nn.softmax(jnp.r_[0, z])
    fun = lambda z: jnp.sum((shares(z) - np.array([0.3, 0.2, 0.5])) ** 2)
    starts = np.r_[np.linspace(10, 20, 32), 35, 90, 1e3, 20][:, None] + np.array([[0, 1.0]])
    result = jax.vmap(lambda z: oe.minimize(fun, z))(starts)
    assert not np.any(result.success & (result.value > 1e-6))
    assert "plateau" in lane(result, -1).message


@pytest.mark.slow
def test_a_narrow_valley_is_not_claimed_in_float32_and_solved_in_float64():
    t = np.linspace(0, 1.2, 25)
    y = np.exp(-np.outer(t, [1, 2.5, 4])) @ [0.2, 1, 1.5]
    fun = lambda b: jnp.sum((jnp.exp(-jnp.outer(t, b[1])) @ b[0] - y) ** 2)
    start = np.array([[0.5, 3, 4], [0.7, 4, 6]])
    single = oe.minimize(fun, start)
    assert single.flat or not single.success
    assert not single.success or single.value < 1e-11  # An exact fit, to rounding.
    assert "float64" in single.message
    with jax.enable_x64(True):
        double = oe.minimize(fun, start)
    assert double.success and not double.flat
    np.testing.assert_allclose(np.sort(double.params[1]), [1, 2.5, 4], rtol=1e-3)


@pytest.mark.slow
def test_a_coarse_leaf_loosens_nothing_for_the_others():
    fun = lambda p: (p["w"] - 100) ** 2 + (p["b"].astype(jnp.float32) - 1) ** 2
    start = {"w": 0.0, "b": jnp.ones((), jnp.bfloat16)}
    result = oe.minimize(fun, start, optax.sgd(0.01), max_steps=190)
    assert result.status == oe.Status.MAX_STEPS and not result.flat
    assert "step still to take, most of all in `params['w']`" in result.message


@pytest.mark.slow
def test_a_slow_optimizer_near_a_minimum_blames_no_flat_parameter_and_no_rounding():
    fun, start = lambda x: (x[0] - 1) ** 2, jnp.array([1.001, 5.0])
    decayed = oe.minimize(fun, start[:1], optax.sgd(optax.linear_schedule(1e-3, 0.0, 5)))
    assert decayed.success and "rounding" not in decayed.message
    cut_short = oe.minimize(fun, start, optax.sgd(1e-3), max_steps=5)
    assert cut_short.message.endswith("There is a step still to take.")


@pytest.mark.slow
def test_problems_too_large_for_a_whole_hessian():
    size = MAX_DENSE + 44
    rng = np.random.default_rng(0)
    rotation, units = (
        np.linalg.qr(rng.normal(size=(size, size)))[0],
        rng.uniform(1, 30, size),
    )

    @jax.jit
    def run(weakest):
        curvatures = jnp.geomspace(0.1, 1, size).at[0].set(weakest)
        fun = lambda x: 1 + curvatures @ (rotation @ (units * (x - 1))) ** 2
        # The start is on the ridge, if there is one.
        return oe.minimize(fun, 1 + rotation[1:].sum(0) / units * (weakest >= 0))

    bowl, valley, saddle = run(0.01), run(0.0), run(-0.01)
    assert bowl.success and not bowl.flat
    np.testing.assert_allclose(bowl.params, 1, atol=1e-3)
    assert valley.success and valley.flat and valley.value == pytest.approx(1)
    assert not saddle.success and "saddle" in saddle.message


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_separable_classes_run_off_unless_the_loss_is_a_hinge(dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, (24, 60, 4)) * [1, 0.1, 30, 1000]
    signs = np.sign(x @ [1, -20, 0.03, 1e-4])

    @jax.vmap
    def fit(x, signs, hinge):
        loss = lambda m: jnp.where(hinge, jax.nn.relu(1 - m) ** 2, jax.nn.softplus(-m))
        return oe.minimize(lambda w: loss(signs * (x @ w)).sum(), jnp.zeros(4))

    with jax.enable_x64(dtype == "float64"):
        result = fit(x, signs, np.arange(24) >= 6)
    assert result.success.tolist() == [False] * 6 + [True] * 18
    assert all("runs off" in lane(result, i).message for i in range(6))


@pytest.mark.slow
def test_a_decay_in_seconds_and_counts():
    t, truth = np.linspace(0, 3e-8, 40), np.array([6e-9, 5e4, 200])
    curve = lambda xp, p: p[1] * xp.exp(-t / p[0]) + p[2]
    fun = lambda p: jnp.sum((curve(jnp, p) - curve(np, truth)) ** 2)
    starts = truth * 2 ** np.random.default_rng(0).uniform(-1, 1, (32, 3))
    result = jax.vmap(lambda p: oe.minimize(fun, p, bounds=(0, None)))(starts)
    assert result.success.all()
    np.testing.assert_allclose(result.params / truth[None], 1, rtol=1e-3)


@pytest.mark.slow
def test_a_trend_on_far_years_takes_the_step_that_it_sees_and_soon_ends():
    rng, years = np.random.default_rng(0), np.arange(4000.0, 4050)
    y = 5 + 0.03 * (years - 4025) + rng.normal(size=50)
    fun = lambda p: jnp.sum((p[0] + p[1] * years - y) ** 2 / jnp.exp(2 * p[2]) / 2 + p[2])
    record = lambda it: it.opt_state.num_trials
    fit = lambda p: oe.minimize(fun, p, max_steps=200, record=record)
    result = jax.vmap(fit)(rng.uniform(-2, 2, (100, 3)))
    assert result.success.all() and np.median(result.num_steps) < 60
    (slope, _), cover = np.polyfit(years, y, 1, cov=True)
    np.testing.assert_allclose(result.params[:, 1], slope, atol=0.03 * cover[0, 0] ** 0.5)


@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)]
)
def test_a_funnel_ends_early_and_names_its_scale(dtype):
    def centred(p, y, axis):
        prior = ((p["effects"] - axis) / jnp.exp(p["log_scale"])) ** 2 / 2 + p["log_scale"]
        return jnp.sum((y - p["effects"]) ** 2 / 2 + prior)

    fun = Counted(centred)
    fit = jax.jit(lambda p, *args: oe.minimize(fun, p, args=args))
    for axis in (0.0, 4.1):
        y, before = np.random.default_rng(0).normal(axis, 0.3, 16), fun.runs
        with jax.enable_x64(dtype == "float64"):
            result = fit({"effects": np.ones(16), "log_scale": 0.0}, y, axis)
        assert result.status == oe.Status.STALLED and fun.runs - before < 2000
        assert "keeps falling as `params['log_scale']`" in result.message
        assert ("float64" in result.message) == (dtype == "float32")


@pytest.mark.slow
def test_a_component_that_collapses_onto_one_observation_ends_early():
    y = scipy.stats.norm.ppf(np.linspace(0.01, 0.99, 64))  # Close pairs would make minima.
    start = lambda mean: jnp.array([3, -3, 0, mean, 0, -7])
    result = jax.vmap(lambda mean: oe.minimize(mixture, start(mean), args=(y,)))(y)
    assert np.all(result.status == oe.Status.STALLED) and result.num_steps.max() < 300
    assert "keeps falling as `params[5]`" in lane(result, 0).message


def test_a_wrong_gradient_is_suspected():
    fun = jax.custom_jvp(lambda x: (x - 1) ** 2)
    fun.defjvp(lambda x, t: (fun(*x), 2 * (x[0] - 3) * t[0]))
    result = oe.minimize(fun, 1.0)
    assert result.status == oe.Status.STALLED and "its gradient" in result.message


def test_a_loss_with_only_forward_derivatives_is_sent_to_the_recipe():
    halve = lambda x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
    for options in ({}, {"optimizer": optax.sgd(1), "tol": 0}):
        with pytest.raises(ValueError, match=r"`fun`.*custom_jvp.*docs/derivatives\.md"):
            oe.minimize(halve, 4.0, **options)


@pytest.mark.slow
def test_a_run_that_still_falls_along_a_curved_valley_goes_on(x64):
    x = np.linspace(7, 12, 100)
    model = lambda p: p[0] * (p[1] + x) ** (-1 / p[2])  # That of NIST's Bennett5.
    fun = lambda p, y: jnp.sum((model(p) - y) ** 2)
    fit = jax.jit(lambda start, y: oe.minimize(fun, start, args=(y,)))
    truth, tight = (
        np.array([-2400, 45, 0.93]),
        {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15},
    )
    for seed in range(12):
        y = model(truth) + 0.1 ** (2 + seed % 3) * np.random.default_rng(seed).normal(
            size=100
        )
        result = fit(np.array([[-1500, 45, 0.85], [-2000, 50, 0.8]][seed % 2]), y)
        assert result.success and not result.flat
        best = scipy.optimize.least_squares(
            lambda p, y=y: model(p) - y,
            truth,
            method="lm",
            x_scale="jac",
            max_nfev=10**5,
            **tight,
        )
        assert best.success
        np.testing.assert_allclose(result.params, best.x, rtol=1e-3)


@pytest.mark.slow
def test_a_peak_that_is_lost_in_the_rounding_of_the_value_is_still_fitted():
    x = np.linspace(-100, 100, 200)
    peak = lambda p: p[2] * jnp.exp(-(((x + 3100 - p[3]) / p[4]) ** 2) / 2)
    rate = lambda p: p[0] * jnp.exp(-p[1] * x) + peak(p)
    fun = lambda p, counts: jnp.sum(rate(p) - counts * jnp.log(rate(p)))
    fit = jax.jit(lambda start, counts: oe.minimize(fun, start, args=(counts,)))
    mean = np.asarray(rate(np.array([1e5, 0.004, 2500, 3097, 4])), float)
    for seed in range(60):
        counts = np.float32(np.random.default_rng(seed).poisson(mean))
        result = fit(np.float32([counts.mean(), 0.003, 1600, 3095, 5]), counts)
        assert result.success and abs(result.params[3] - 3097) < 1.5


@pytest.mark.slow
def test_a_nearly_flat_entry_of_a_large_problem_is_not_thrown_past_its_well():
    block = lambda r: r @ r / 2 + 30 * jnp.sum(jnp.diff(r) ** 2)
    fun = lambda x, centre, well: block(x[1:] - centre) - jnp.exp(-((x[0] - well) ** 2))
    fit = jax.jit(lambda *args: oe.minimize(fun, jnp.zeros(300), args=args))
    for seed in range(12):
        well = 4.0 + seed % 4
        result = fit(np.random.default_rng(seed).normal(size=299), well)
        assert result.success and result.params[0] == pytest.approx(well, abs=1e-2)
        assert "local minimum" not in result.message and "Newton's step" in result.message


@pytest.mark.slow
def test_an_inflection_in_one_entry_of_a_large_problem_is_no_minimum():
    fun = lambda x, y: jnp.sum((x**3 - y) ** 2)
    fit = jax.jit(lambda y: oe.minimize(fun, jnp.ones(MAX_DENSE + 1), args=(y,)))
    for y in np.random.default_rng(0).uniform(0.2, 1, (20, MAX_DENSE + 1)):
        assert fit(y).success
        y[0] *= -1
        result = fit(y)
        if result.success:
            np.testing.assert_allclose(result.params, np.cbrt(y), atol=1e-2)
        else:
            assert result.status == oe.Status.STALLED and abs(result.params).min() < 0.05

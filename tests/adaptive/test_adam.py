"""`ell_adam` against closed forms and statsmodels, and in hard conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax.sharding import PartitionSpec as P

import optax_ell as oe
from benchmarks import tasks, training
from examples.common import poisson_loss
from tests.helpers import Counted, assert_trees_close, lane, loss, start, stepper, train

STEPS = 1000
DECAY = optax.cosine_decay_schedule(1.0, STEPS)
RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=(2000, 3))).astype("float32")
Y = RNG.poisson(np.exp(X @ [1, 0.5, -0.3, 0])).astype("float32")
ROWS = RNG.integers(len(Y), size=(STEPS, 64))
BETA = sm.Poisson(Y, X).fit(disp=False).params


def loop(fun, params, inputs, optimizer=None, **axis):
    """A hand-written loop over `fun(params, input)`: the parameters and states it saw."""
    optimizer = optimizer or oe.ell_adam(DECAY)

    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params, batch)
        grad = jax.lax.pmean(grad, **axis) if axis else grad
        updates, state = optimizer.update(
            grad, state, params, value=value, value_fn=fun, batch=batch, unused=1
        )
        return ((optax.apply_updates(params, updates), state),) * 2

    return jax.lax.scan(step, (params, optimizer.init(params)), inputs)[1]


@jax.jit
def _regression(first, inputs):
    def fun(beta, batch):
        x, y, scale, shift, bend = batch
        return scale * jnp.mean(bend * jnp.exp(x @ beta) - y * (x @ beta)) + shift

    return loop(fun, first, inputs)


def regression(first=0.0, scale=1.0, shift=0.0, bend=1.0):
    """A Poisson regression whose loss can be altered at each step."""
    knobs = (np.full(STEPS, x, "float32") for x in (scale, shift, bend))
    return _regression(np.full(4, first, "float32"), (X[ROWS], Y[ROWS], *knobs))


def at(steps, value, otherwise=1.0):
    return np.where(np.isin(np.arange(STEPS), steps), value, otherwise)


@pytest.mark.parametrize("first", [0, 6, [-30, 0, 0, 0]], ids=str)
def test_poisson_regression_agrees_with_statsmodels(first):
    path, states = regression(first)
    np.testing.assert_allclose(path[-1], BETA, atol=0.03)
    assert states.num_skipped[-1] == 0


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-30, 0), (1e30, 0)]
)
def test_the_scale_and_offset_of_the_loss_change_nothing(scale, shift):
    (path, states), (expected, reference) = regression(2.0, scale, shift), regression(2.0)
    np.testing.assert_allclose(path, expected, atol=1e-3)
    np.testing.assert_allclose(states.ell_rate, reference.ell_rate, rtol=1e-2)


@pytest.mark.parametrize(
    "bad", [np.arange(20), np.arange(0, STEPS, 3), np.arange(300, 500)], ids=len
)
@pytest.mark.parametrize("damage", [{"scale": np.nan}, {"scale": 0}, {"shift": np.inf}])
def test_useless_batches_are_skipped_and_leave_no_trace(bad, damage):
    ((name, value),) = damage.items()
    path, states = regression(**{name: at(bad, value)})
    assert states.num_skipped[-1] == len(bad)
    bad = bad[bad > 0]
    for history in jax.tree.leaves((path, states[1:-2])):
        np.testing.assert_array_equal(history[bad], history[bad - 1])
    np.testing.assert_allclose(path[-1], BETA, atol=0.03)


@pytest.mark.parametrize("step", [0, 5, 17 * 20 - 1, 400])
@pytest.mark.parametrize(
    ("name", "value"), [("scale", 1e25), ("scale", -1e25), ("scale", 1e-25), ("bend", 0)]
)
def test_one_wild_or_straight_batch_does_no_harm(step, name, value):
    path, _ = regression(**{name: at(step, value)})
    np.testing.assert_allclose(path[-1], BETA, atol=0.03)


def test_straight_batches_that_disagree_leave_the_reach_alone():
    straight = np.arange(300, 600)
    signs = at(straight, (-1.0) ** np.arange(STEPS))
    path, states = regression(scale=signs, bend=at(straight, 0))
    assert states.reach.length[599] == states.reach.length[330]
    np.testing.assert_allclose(path[-1], BETA, atol=0.03)


def test_a_loss_that_is_straight_for_ever_stays_finite():
    path, states = loop(lambda x, batch: x, jnp.float32(0), np.zeros(5000), oe.ell_adam())
    assert np.isfinite(path).all()
    assert np.all(np.diff(path) < 0)
    assert states.reach.length[-1] > 1e6


@pytest.mark.parametrize(
    ("fun", "reach"),
    [
        (lambda x: x**2, 1.5),  # Half of the way to the minimum.
        (jnp.exp, np.log(1.5)),  # The paper's q(s/2; s) for ℓ(s) = s.
        (lambda x: -jnp.log(x), 1.0),  # And for ℓ(s) = s².
    ],
)
def test_the_reach_is_the_distance_over_which_the_slope_changes_by_half(fun, reach):
    _, states = loop(
        lambda x, batch: fun(x), jnp.float32(3), np.zeros(800), oe.ell_adam(0.0)
    )
    assert states.reach.length[-1] == pytest.approx(reach, rel=1e-3)
    assert states.ell_rate[-1] == pytest.approx(4 * reach, rel=1e-3)


def test_with_gradients_of_one_norm_it_is_adam_at_the_logged_rate():
    grads = RNG.normal(size=(30, 3)).astype("float32")
    grads /= np.linalg.norm(grads, axis=1, keepdims=True)
    path, states = loop(lambda x, batch: x @ batch, jnp.zeros(3), grads)
    adam = optax.adam(lambda count: DECAY(count) * states.ell_rate[count], b2=0.99)
    expected, _ = loop(lambda x, batch: x @ batch, jnp.zeros(3), grads, adam)
    np.testing.assert_allclose(path, expected, rtol=1e-3, atol=1e-3 * abs(expected).max())


def barrier(x, batch):
    return jnp.mean(batch) * x - jnp.log(x)


def test_a_step_out_of_the_domain_is_undone():
    rows = RNG.uniform(900, 1100, (STEPS, 8))
    path, states = loop(barrier, jnp.float32(5), rows)
    (outside,) = np.nonzero(path <= 0)
    assert outside.size
    np.testing.assert_allclose(path[outside + 1], path[outside - 1], rtol=1e-3)
    np.testing.assert_allclose(
        states.reach.length[outside + 1], states.reach.length[outside] / 2
    )
    assert path[-1] == pytest.approx(1e-3, rel=0.02)


def test_the_driver_goes_on_after_a_step_too_far_and_lanes_are_independent():
    rows = np.linspace(900, 1100, 50)
    options = {"key": jax.random.key(0), "batch_size": 8, "max_steps": STEPS}
    run = lambda x: oe.minimize_stochastic(barrier, x, oe.ell_adam(DECAY), rows, **options)
    result = jax.vmap(run)(jnp.array([5.0, 1e-9, 1e4]))
    np.testing.assert_allclose(result.params, 1e-3, rtol=0.02)
    assert result.opt_state.num_skipped[0] > 0
    assert_trees_close(lane(result.trace.value, 1)[:50], run(1e-9).trace.value[:50], 1e-3)


def test_a_loss_with_no_curvature_finds_a_distant_median():
    rows = 1e3 + RNG.exponential(size=(STEPS, 32))
    path, _ = loop(lambda x, batch: jnp.abs(x - batch).mean(), jnp.float32(0), rows)
    assert path[-1] == pytest.approx(1e3 + np.log(2), abs=0.1)


def test_a_rare_class_is_not_capped_away():
    task = tasks.rare_events(16)
    best = sm.Logit(task.data[1], task.data[0]).fit(disp=False)
    losses = training.trainer(task, oe.ell_adam)(3, task.steps)
    np.testing.assert_allclose(losses, -100 * best.llf / best.nobs, rtol=0.03)


def test_bfloat16_leaves_learn_beside_float32_ones():
    def fun(params, batch):
        return poisson_loss(jnp.concatenate([x.astype("float32") for x in params]), batch)

    params = jnp.full(3, 2, "bfloat16"), jnp.full(1, 2.0, "float32")
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        optimizer = oe.ell_adam(
            lambda n: 1 - n.astype("float32") / STEPS, weight_decay=1e-4
        )
        path, states = loop(fun, params, (X[ROWS], Y[ROWS]), optimizer)
    assert [x.dtype for x in path] == ["bfloat16", "float32"]
    assert {x.dtype.name for x in jax.tree.leaves(states)} == {"float32", "int32"}
    np.testing.assert_allclose(
        np.hstack([np.float32(x[-1]) for x in path]), BETA, atol=0.05
    )


def test_links_before_it_do_not_pass_for_curvature():
    """The penalty is unknown to `value_fn`, so this is ridge regression."""
    fun = lambda beta, batch: jnp.mean((batch[0] @ beta - batch[1]) ** 2) / 2
    links = optax.add_decayed_weights(0.5), optax.scale(1e-3), oe.ell_adam(DECAY)
    path, _ = loop(fun, jnp.zeros(4), (X[ROWS], Y[ROWS]), optax.chain(*links))
    ridge = np.linalg.solve(X.T @ X / len(Y) + 0.5 * np.eye(4), X.T @ Y / len(Y))
    np.testing.assert_allclose(path[-1], ridge, atol=0.05)


@pytest.mark.parametrize(
    "mask", [None, lambda params: {"w": params["w"].ndim < 2, "b": True}]
)
def test_weight_decay_follows_the_rate_and_spares_frozen_and_masked_entries(mask):
    frozen = optax.freeze({"w": False, "b": mask is None})
    plain = optax.chain(frozen, oe.ell_adam(0.5))
    decayed = optax.chain(frozen, oe.ell_adam(0.5, weight_decay=0.1, mask=mask))
    params, state = train(plain, 12)
    (without, after), (with_decay, _) = (
        stepper(x)(params, state) for x in (plain, decayed)
    )
    shrink = np.expm1(-0.5 * 0.1 * optax.tree.get(after, "ell_rate"))
    picked, spared = "wb" if mask is None else "bw"
    assert shrink < -1e-3
    assert_trees_close(
        with_decay[picked] - without[picked], shrink * params[picked], 1e-3, 1e-6
    )
    assert_trees_close(with_decay[spared], without[spared])
    assert mask or np.all(with_decay["b"] == start()["b"])


def test_a_frozen_leaf_may_have_no_gradient():
    fun = lambda x, batch: (x["w"] - batch) ** 2 + jnp.sqrt(x["b"])
    optimizer = optax.chain(optax.freeze({"w": False, "b": True}), oe.ell_adam(DECAY))
    path, _ = loop(
        fun, {"w": jnp.zeros(()), "b": jnp.zeros(())}, np.full(300, 5.0), optimizer
    )
    assert_trees_close(lane(path, -1), {"w": 5, "b": 0}, rtol=1e-2)


def test_hyperparameters_can_be_injected():
    options = {"learning_rate": DECAY, "weight_decay": 0.1}
    injected = optax.inject_hyperparams(oe.ell_adam)(**options)
    assert_trees_close(train(injected, 15)[0], train(oe.ell_adam(**options), 15)[0], 1e-3)


def test_it_takes_under_a_third_of_a_gradient_more_per_step():
    fun = Counted(poisson_loss)
    counted = lambda beta, batch: fun(beta, batch)
    jax.block_until_ready(loop(counted, jnp.zeros(4), (X[ROWS], Y[ROWS])))
    assert 1.2 * STEPS < fun.runs <= 1.3 * STEPS
    assert fun.traces == 2


@pytest.mark.parametrize("check_vma", [True, False])
def test_devices_that_split_a_batch_agree_with_one_that_does_not(check_vma):
    y = Y[ROWS[:60]]
    y[30, 0] = np.nan  # On one device only.
    fun = lambda beta, batch: poisson_loss(beta, batch)
    optimizer = oe.ell_adam(axis_name="rows")
    split = jax.shard_map(
        lambda *batch: loop(fun, jnp.zeros(4), batch, optimizer, axis_name="rows")[0][None],
        mesh=jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,)),
        in_specs=P(None, "rows"),
        out_specs=P("rows"),
        check_vma=check_vma,
    )
    whole, _ = loop(fun, jnp.zeros(4), (X[ROWS[:60]], y), oe.ell_adam())
    paths = jax.jit(split)(X[ROWS[:60]], y)
    np.testing.assert_allclose(paths, np.stack([whole] * 4), atol=1e-3)


def test_derivatives_agree_with_finite_differences(x64):
    def final(scale):
        fun = lambda x, batch: jnp.sum(jnp.cosh(scale * x[:2] - batch))
        return loop(fun, jnp.arange(3.0), Y[:20].astype(float) / 9)[0][-1, 0]

    expected = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    assert jax.grad(final)(1.0) == pytest.approx(float(expected), rel=1e-4)


def test_it_runs_without_jit_and_makes_no_nan():
    with jax.disable_jit(), jax.debug_nans():
        eager = train(oe.ell_adam(), 2)
        train(oe.ell_adam(), 1, lambda params: 0 * loss(params))
    assert_trees_close(eager, train(oe.ell_adam(), 2), 1e-3)


def test_errors_name_the_remedy():
    optimizer, x = oe.ell_adam(), jnp.ones(2)
    call = r"update\(grad, state, params, value_fn=f\)"
    with pytest.raises(TypeError, match=call):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(TypeError, match=call):
        optimizer.update(x, optimizer.init(x), value_fn=jnp.sum)
    with pytest.raises(ValueError, match=r"`learning_rate`.*schedule from 1"):
        oe.ell_adam(-1.0)
    with pytest.raises(ValueError, match="`weight_decay`"):
        oe.ell_adam(weight_decay=np.nan)
    with pytest.raises(TypeError, match=r"`weight_decay`.*inject_hyperparams"):
        oe.ell_adam(weight_decay=DECAY)

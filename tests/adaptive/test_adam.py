"""`ell_adam` against closed forms and statsmodels, and in hard conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax.sharding import PartitionSpec as P

import optax_ell as oe
from benchmarks import steep_starts, tasks, training
from examples.common import poisson_loss
from tests.helpers import Counted, assert_trees_close, lane, loss, start, stepper, train

STEPS = 1000
# Optax's schedule promotes an integer count, which strict promotion refuses.
DECAY = lambda count: optax.cosine_decay_schedule(1.0, STEPS)(jnp.float32(count))


def poisson_data():
    """Features, counts, and the rows of each batch."""
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(2000, 3))).astype("float32")
    y = rng.poisson(np.exp(x @ [1, 0.5, -0.3, 0])).astype("float32")
    return x, y, rng.integers(len(y), size=(STEPS, 64))


X, Y, ROWS = poisson_data()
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


def benchmark(task, seeds):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return training.trainer(task, oe.ell_adam)(seeds, task.steps)


def at(steps, value, otherwise=1.0):
    return np.where(np.isin(np.arange(STEPS), steps), value, otherwise)


@pytest.mark.parametrize("first", [0, 6, 12, [60, 0, 0, 0], [-30, 0, 0, 0]], ids=str)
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


@pytest.mark.parametrize("step", [0, 5, 23 * 15 - 1, 400])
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
    assert states.ell_rate[-1] > 1e6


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
        lambda x, batch: fun(x), jnp.float32(3), np.zeros(1100), oe.ell_adam(0.0)
    )
    assert states.reach.length[-1] == pytest.approx(reach, rel=1e-3)
    assert states.ell_rate[-1] == pytest.approx(1.5 * reach, rel=1e-3)


def test_with_gradients_of_one_norm_it_is_nadam_at_the_logged_rate():
    grads = np.random.default_rng(0).normal(size=(30, 3)).astype("float32")
    grads /= np.linalg.norm(grads, axis=1, keepdims=True)
    path, states = loop(lambda x, batch: x @ batch, jnp.zeros(3), grads)
    adam = optax.nadam(lambda count: DECAY(count) * states.ell_rate[count], b2=0.99)
    with jax.numpy_dtype_promotion("standard"):
        expected, _ = loop(lambda x, batch: x @ batch, jnp.zeros(3), grads, adam)
    np.testing.assert_allclose(path, expected, rtol=1e-3, atol=1e-3 * abs(expected).max())


def test_on_a_straight_slope_the_rate_is_half_of_the_way_travelled():
    """For slow steps, Σ rate·(x₀ − x) is the integral of x₀ − x over x."""
    path, states = loop(
        lambda x, batch: x, jnp.float32(7), np.zeros(400), oe.ell_adam(0.02)
    )
    assert states.ell_rate[-1] == pytest.approx(float(7 - path[-1]) / 2, rel=0.03)


def test_a_network_is_not_throttled_by_its_sharpness():
    """Adam at its best rate ends at 1.7e-4, and the reach alone at 0.1."""
    assert benchmark(tasks.wave(), 1) < 2e-3


@pytest.mark.slow
def test_the_remedy_for_a_steep_start_leaves_no_seed_behind():
    """With summed messages, half of the seeds stay at 0.19. Tuned Adam ends at 0.02."""
    assert benchmark(steep_starts.averaged_messages(), 10).max() < 0.06


@pytest.mark.slow
def test_no_seed_of_a_deep_residual_network_is_left_behind():
    """Tuned Adam ends at 0.034."""
    assert benchmark(steep_starts.residual_network(), 10).max() < 3 * 0.034


def test_holding_out_against_weight_decay_is_no_travel():
    fun = lambda x, batch: jnp.mean((x - batch) ** 2)
    rows = 3 + np.random.default_rng(0).normal(size=(STEPS, 50))
    _, states = loop(fun, jnp.zeros(50), rows, oe.ell_adam(0.3, weight_decay=0.3))
    assert np.all(np.diff(states.persistence.distance[200:]) < 0)


def test_pushing_against_a_projection_does_not_raise_the_rate_for_ever():
    optimizer = optax.chain(oe.ell_adam(), optax.keep_params_nonnegative())
    path, states = loop(lambda x, batch: x, jnp.float32(2), np.zeros(300), optimizer)
    assert (path[-1], states[0].ell_rate[-1]) == (0, 2)


def barrier(x, batch):
    return jnp.mean(batch) * x - jnp.log(x)


def test_a_step_out_of_the_domain_is_undone():
    rows = np.random.default_rng(0).uniform(900, 1100, (STEPS, 8))
    path, states = loop(barrier, jnp.float32(5), rows)
    (outside,) = np.nonzero(path <= 0)
    assert 0 < outside.size < 30
    assert np.all(path[outside + 1] > 0)
    assert np.all(path[outside + 1] < 5)
    np.testing.assert_allclose(
        states.reach.length[outside + 1], states.reach.length[outside] / 2
    )
    assert path[-1] == pytest.approx(1e-3, rel=0.02)


def test_it_finds_its_way_back_between_two_walls():
    def run(first, pulls):
        fun = lambda x, batch: batch @ x - 1e-3 * jnp.sum(jnp.log(x) + jnp.log(0.1 - x))
        return loop(fun, first, pulls)[0]

    rng = np.random.default_rng(1)
    firsts = 10 ** rng.uniform(-8, -1.01, (32, 3))
    paths = jax.vmap(run)(firsts, rng.normal(0.3, 1, (32, STEPS, 3)))
    outside = np.any((paths <= 0) | (paths >= 0.1), axis=2)
    assert outside.sum() > 32
    assert not np.any(outside[:, 1:] & outside[:, :-1])


def test_the_driver_goes_on_after_a_step_too_far_and_lanes_are_independent():
    rows = np.linspace(900, 1100, 50)
    options = {"key": jax.random.key(0), "batch_size": 8, "max_steps": STEPS}
    run = lambda x: oe.minimize_stochastic(barrier, x, oe.ell_adam(DECAY), rows, **options)
    result = jax.vmap(run)(jnp.array([5.0, 1e-9, 1e4]))
    np.testing.assert_allclose(result.params, 1e-3, rtol=0.02)
    assert result.opt_state.num_skipped[0] > 0
    assert_trees_close(lane(result.trace.value, 1)[:50], run(1e-9).trace.value[:50], 1e-3)


def test_a_loss_with_no_curvature_finds_a_distant_median():
    rows = 1e3 + np.random.default_rng(0).exponential(size=(STEPS, 32))
    path, _ = loop(lambda x, batch: jnp.abs(x - batch).mean(), jnp.float32(0), rows)
    assert path[-1] == pytest.approx(1e3 + np.log(2), abs=0.1)


def test_a_rare_class_is_not_capped_away():
    task = tasks.rare_events(16)
    best = sm.Logit(task.data[1], task.data[0]).fit(disp=False)
    losses = benchmark(task, 3)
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
    (without, before), (with_decay, after) = (
        stepper(x)(params, state) for x in (plain, decayed)
    )
    old_rate, rate = (optax.tree.get(x, "ell_rate") for x in (before, after))
    adam = jax.tree.map(lambda x, y: x + (y - x) * rate / old_rate, params, without)
    shrink = np.expm1(-0.5 * 0.1 * rate)
    picked, spared = "wb" if mask is None else "bw"
    assert shrink < -1e-3
    assert_trees_close(
        with_decay[picked] - adam[picked], shrink * params[picked], 1e-3, 1e-6
    )
    assert_trees_close(with_decay[spared], adam[spared])
    assert mask or np.all(with_decay["b"] == start()["b"])


def test_a_frozen_leaf_may_have_no_gradient():
    fun = lambda x, batch: (x["w"] - batch) ** 2 + jnp.sqrt(x["b"])
    optimizer = optax.chain(optax.freeze({"w": False, "b": True}), oe.ell_adam(DECAY))
    path, _ = loop(
        fun, {"w": jnp.zeros(()), "b": jnp.zeros(())}, np.full(300, 5.0), optimizer
    )
    assert_trees_close(lane(path, -1), {"w": 5, "b": 0}, rtol=1e-2)


def test_in_a_partition_value_fn_fills_in_the_other_groups():
    groups = {"ours": oe.ell_adam(), "empty": oe.ell_adam(), "still": optax.set_to_zero()}
    split = optax.partition(groups, {"w": "ours", "b": "still"})
    fun = lambda params: loss(params["w"] + params["b"][0] / 3)

    @jax.jit
    def step(params, state):
        keep = lambda x, y: x if isinstance(y, optax.MaskedNode) else y
        value_fn = lambda part: fun(jax.tree.map(keep, params, part))
        grad = jax.grad(fun)(params)
        updates, state = split.update(grad, state, params, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    carry = start(), split.init(start())
    for _ in range(14):
        carry = step(*carry)
    alone, _ = train(oe.ell_adam(), 14, lambda w: loss(w + 1), start()["w"])
    assert_trees_close(carry[0], start() | {"w": alone}, 1e-4)
    for wrapped in split, optax.masked(oe.ell_adam(), {"w": True, "b": False}):
        with pytest.raises(TypeError, match=r"`optax.partition`.*Fill in.*optax.freeze"):
            train(wrapped, 1, fun)


def test_multi_steps_forwards_the_loss_of_its_last_batch():
    fun = lambda beta, batch: poisson_loss(beta, batch)
    accumulating = optax.MultiSteps(oe.ell_adam(DECAY), 2)
    halves = ROWS.reshape(2 * STEPS, 32)
    with jax.numpy_dtype_promotion("standard"):
        path, states = loop(fun, jnp.full(4, 6.0), (X[halves], Y[halves]), accumulating)
    np.testing.assert_array_equal(path[2::2], path[1:-1:2])
    assert states.inner_opt_state.num_updates[-1] == STEPS
    np.testing.assert_allclose(path[-1], BETA, atol=0.03)


def test_hyperparameters_can_be_injected():
    options = {"learning_rate": DECAY, "weight_decay": 0.1}
    injected = optax.inject_hyperparams(oe.ell_adam)(**options)
    assert_trees_close(train(injected, 15)[0], train(oe.ell_adam(**options), 15)[0], 1e-3)


def test_it_takes_under_a_fifth_of_a_gradient_more_per_step():
    fun = Counted(poisson_loss)
    counted = lambda beta, batch: fun(beta, batch)
    jax.block_until_ready(loop(counted, jnp.zeros(4), (X[ROWS], Y[ROWS])))
    assert 1.1 * STEPS < fun.runs <= 1.2 * STEPS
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


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences(x64):
    def final(scale):
        fun = lambda x, batch: jnp.sum(jnp.cosh(scale * x[:2] - batch))
        return loop(fun, jnp.arange(3.0), Y[:20].astype(float) / 9)[0][-1, 0]

    expected = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    assert jax.grad(final)(1.0) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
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

"""One contract for every transformation, against the real libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import Counted, assert_trees_close, loss, quick, start, stepper, train

KNOWN = {
    "scale_by_ell_smoothness": lambda ell: optax.chain(
        oe.scale_by_ell_smoothness(ell), optax.scale(-1.0)
    ),
    "ell_gd": oe.ell_gd,
    "ell_sgd": oe.ell_sgd,
}
ELL = oe.Affine(3.3, 1.0)
ALL = {name: make(ELL) for name, make in KNOWN.items()} | {"adaptive": oe.adaptive_ell_gd()}
ALL |= {"ell_agd": oe.ell_agd(ELL), "ell_lbfgs": oe.ell_lbfgs(memory_size=3)}
ALL["ell_adam"] = oe.ell_adam()

every = pytest.mark.parametrize("optimizer", ALL.values(), ids=ALL)
# Like Optax's own line searches, ours need all of the parameters and
# keywords, which `masked`, `partition` and `lookahead` withhold.
known = pytest.mark.parametrize(
    "make", [*KNOWN.values(), oe.ell_agd], ids=[*KNOWN, "ell_agd"]
)


@pytest.mark.slow
@every
@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float64", "complex64"])
def test_types_are_stable_and_many_updates_trace_once(x64, optimizer, dtype):
    fun = Counted(lambda params: sum(jnp.sum(abs(x - 1) ** 2) for x in params.values()))
    params = start(dtype)
    first, step = (params, optimizer.init(params)), stepper(optimizer, fun)
    with jax.numpy_dtype_promotion("strict"):
        carry, traces = step(*first), fun.traces
        for _ in range(3):
            carry = step(*carry)
    assert jax.tree.map(jax.typeof, carry) == jax.tree.map(jax.typeof, first)
    assert not any(x.weak_type or x.dtype == bool for x in jax.tree.leaves(carry[1]))
    assert fun.traces == traces
    assert fun(carry[0]) < fun(params)


@every
def test_eager_and_jitted_updates_agree_and_ignore_unknown_keywords(optimizer):
    params = start()
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(
        grad, optimizer.init(params), params, value=value, grad=grad, value_fn=loss, other=1
    )
    assert_trees_close((optax.apply_updates(params, updates), state), train(optimizer, 1))


@pytest.mark.slow
@every
def test_chain_with_momentum_weight_decay_and_a_schedule(optimizer):
    decayed = lambda params: loss(params) + 0.05 * optax.tree.norm(params, squared=True)
    chain = optax.chain(
        optax.add_decayed_weights(0.1),
        optimizer,
        optax.ema(0.0 if optimizer is ALL["ell_adam"] else 0.5),  # It has its own.
        optax.scale_by_schedule(optax.linear_schedule(0.5, 1.0, 10)),
    )
    result = oe.minimize(loss, start(), chain, max_steps=200, tol=0)
    assert optax.tree.norm(jax.grad(decayed)(result.params)) < 0.15
    assert optax.tree.get(result.opt_state[3], "count") == 200


@pytest.mark.slow
@every
def test_wrappers_that_change_nothing(optimizer):
    expected = train(optimizer, 3)[0]
    for wrapped in (
        optax.named_chain(("ell", optimizer), ("scale", optax.scale(1.0))),
        optax.apply_if_finite(optimizer, 1),
        optax.inject_hyperparams(lambda rate: optax.chain(optimizer, optax.scale(rate)))(
            1.0
        ),
    ):
        assert_trees_close(train(wrapped, 3)[0], expected)


@known
def test_multi_steps(make):
    accumulated = train(optax.MultiSteps(make(ELL), 2), 6)[0]
    assert_trees_close(accumulated, train(make(ELL), 3)[0])


def test_optax_line_searches_stop_at_the_same_wrappers():
    labels = {"w": "all", "b": "none"}
    for search in (ALL["adaptive"], ALL["ell_lbfgs"], optax.lbfgs()):
        wrapped = optax.partition({"all": search, "none": optax.sgd(1)}, labels)
        with pytest.raises((TypeError, ValueError)):
            train(wrapped, 1, lambda params: jnp.sum(params["w"] ** 2 + params["b"][0]))


@pytest.mark.parametrize("name", quick(["ell_adam", "ell_lbfgs"], "ell_adam"))
def test_multi_steps_forwards_the_loss(name):
    fun = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3.0)))
    run = lambda optimizer, n: oe.minimize(fun, jnp.ones(3), optimizer, max_steps=n, tol=0)
    accumulated = run(optax.MultiSteps(ALL[name], 2), 6)
    assert_trees_close(accumulated.params, run(ALL[name], 3).params)
    assert accumulated.value < accumulated.trace.value[0]


@every
def test_apply_if_finite_skips_a_bad_gradient(optimizer):
    guarded = optax.apply_if_finite(optimizer, 1)
    params, state = train(guarded, 1, lambda params: jnp.nan * loss(params))
    assert_trees_close((params, state.inner_state), (start(), optimizer.init(start())))


@pytest.mark.slow
@every
def test_freeze_goes_first(optimizer):
    params, _ = train(optax.chain(optax.freeze({"w": False, "b": True}), optimizer), 4)
    fixed = lambda free: loss(free | {"b": start()["b"]})
    alone, _ = train(optimizer, 4, fixed, {"w": start()["w"]})
    assert_trees_close(params, alone | {"b": start()["b"]}, rtol=1e-4)


@every
def test_tree_get_and_map_params(optimizer):
    chain = optax.chain(optimizer, optax.scale_by_adam(), optax.scale_by_schedule(abs))
    state = train(chain, 1)[1]
    (ours,) = (x for x in jax.tree.leaves(state[0], lambda x: hasattr(x, "_fields")) if x)
    for name in ours._fields:
        assert_trees_close(optax.tree.get(state, name), getattr(ours, name), rtol=0)
    marked = optax.tree.map_params(chain, lambda _: "param", state)
    # How many trees the state holds, and how many numbers besides its scalars.
    shapes = {
        oe.AdaptiveEllState: (3, 30),
        oe.EllAdamState: (3, 30),
        oe.EllAgdState: (2, 20),
        oe.EllLbfgsState: (4, (2 * 3 + 2) * 10 + 2 * 3),
    }
    trees, size = shapes.get(type(ours), (0, 0))
    assert sum(isinstance(x, str) for x in jax.tree.leaves(marked)) == 2 * (2 + trees)
    assert sum(x.size for x in jax.tree.leaves(ours) if x.ndim) == size


@every
def test_init_takes_shapes(optimizer):
    zeros = optax.tree.zeros_like(start())  # `ell_agd` keeps a copy.
    assert_trees_close(optimizer.init(jax.eval_shape(start)), optimizer.init(zeros))


@known
def test_inject_hyperparams_schedules_l0_and_l1(make):
    factory = optax.inject_hyperparams(lambda l0, l1: make(oe.Affine(l0, l1)))
    scheduled = factory(
        l0=lambda count: 4 + count.astype(float),
        l1=lambda count: 1 + 2 * count.astype(float),
    )
    expected, _ = stepper(make(oe.Affine(5, 3)))(*train(make(oe.Affine(4, 1)), 1))
    assert_trees_close(train(scheduled, 2)[0], expected)


@pytest.mark.parametrize(
    "factory", [oe.scale_by_ell_smoothness, oe.ell_gd, oe.ell_sgd, oe.ell_agd]
)
def test_inject_hyperparams_with_a_static_ell(factory):
    injected = optax.inject_hyperparams(factory, static_args="ell")(ELL)
    assert_trees_close(train(injected, 2)[0], train(factory(ELL), 2)[0])


@known
def test_masked_and_partition_take_a_norm_per_group(make):
    alone = lambda name: train(make(ELL), 2, params={name: start()[name]})[0]
    groups = {"a": make(ELL), "b": make(ELL), "empty": make(ELL)}
    split = optax.partition(groups, {"w": "a", "b": "b"})
    assert_trees_close(train(split, 2)[0], alone("w") | alone("b"))
    masked = optax.masked(make(ELL), {"w": True, "b": False})
    assert_trees_close(train(masked, 2)[0]["w"], alone("w")["w"])


@pytest.mark.slow
@known
def test_lookahead(make):
    synced = optax.LookaheadParams.init_synced(start())
    result = oe.minimize(
        loss, synced, optax.lookahead(make(ELL), 3, 0.5), max_steps=3, tol=0
    )
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, start(), train(make(ELL), 3)[0])
    assert_trees_close(result.params.slow, halfway)


@every
def test_flax_nnx(optimizer):
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self):
            self.w, self.b = nnx.Param(start()["w"]), nnx.Param(start()["b"])

    read = lambda model: {"w": model.w[...], "b": model.b[...]}

    @nnx.jit
    def step(model, trainer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(lambda model: loss(read(model)))(model)
        value_fn = lambda state: loss(read(nnx.merge(graph, state)))
        trainer.update(model, grad, value=value, grad=grad, value_fn=value_fn)

    model = Model()
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    for _ in range(3):
        step(model, trainer)
    assert_trees_close(read(model), train(optimizer, 3)[0], rtol=1e-4)


@known
def test_flax_train_state(make):
    from flax.training.train_state import TrainState

    state = TrainState.create(apply_fn=None, params=start(), tx=make(ELL))
    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    assert_trees_close(step(step(state)).params, train(make(ELL), 2)[0])


@pytest.mark.slow
@every
def test_equinox(optimizer):
    import equinox as eqx

    model = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    fun = lambda params: (eqx.combine(params, static)(jnp.ones(2)) - 1) ** 2
    assert fun(train(optimizer, 60, fun, params)[0]) < fun(params) / 10


@pytest.mark.slow
@every
def test_optimistix(optimizer):
    import optimistix as optx

    solver = optx.OptaxMinimiser(optimizer, rtol=1e-5, atol=1e-5)
    solution = optx.minimise(lambda params, _: loss(params), solver, start(), max_steps=999)
    np.testing.assert_allclose(solution.value["w"], 0.5, atol=1e-3)


@pytest.mark.slow
@every
@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
def test_a_checkpoint_continues_identically(optimizer, tmp_path):
    import orbax.checkpoint as ocp
    from flax import serialization

    step, middle = stepper(optimizer), list(train(optimizer, 2))
    blank = [start(), optimizer.init(start())]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", middle)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", blank)
    from_flax = serialization.from_bytes(blank, serialization.to_bytes(middle))
    for restored in (from_orbax, from_flax):
        assert_trees_close(step(*step(*restored)), step(*step(*middle)), rtol=0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("learn_exponent", oe.ell_lbfgs),
        ("learn_exponent", oe.adaptive_ell_gd),
        ("integral_free", lambda **flag: oe.ell_gd(ELL, **flag)),
        ("implicit_diff", lambda **flag: oe.minimize(loss, start(), **flag)),
        ("has_aux", lambda **flag: oe.minimize(loss, start(), **flag)),
        ("convex", lambda **flag: oe.theory.steps_nonconvex(ELL, gap=1, tol=1, **flag)),
    ],
)
def test_a_word_is_no_flag(name, call):
    with pytest.raises(TypeError, match=f"`{name}` must be True or False"):
        call(**{name: "no"})

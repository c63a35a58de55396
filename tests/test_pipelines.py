"""The swap for clipping, and what a training script meets next.

The recipes that the manual gives run in `test_package.py`.
"""

import math
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import apply, assert_trees_close, loss, start, stepper

RATE, CLIP, DECAY = 0.01, 2.0, 0.01


def swap(clip=CLIP, **options):
    return oe.scale_by_ell_smoothness(oe.Affine(1, math.log(2) / clip), **options)


def closed_form(clip=CLIP):
    """The same link, with the integral done by hand."""

    def scale(grads, params):
        x = math.log(2) / clip * optax.tree.norm(grads)
        return optax.tree.scale(jnp.where(x > 0, jnp.log1p(x / (1 + x)) / x, 1), grads)

    return optax.stateless(scale)


def descend(optimizer, fun, params, steps):
    """The parameters after each step."""

    def step(carry, _):
        carry = stepper(optimizer, fun)(*carry)
        return carry, carry[0]

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


def test_the_manual_gives_the_norms_beside_those_of_clipping():
    page = (Path(__file__).parents[1] / "docs/pipelines.md").read_text(encoding="utf-8")
    row = re.search(r"share of clipping's(.*)", page)[1]
    grads = np.outer(CLIP * np.logspace(-2, 2, 5), [0.6, -0.8]).astype("f")
    share = lambda g: apply(swap(), g)[0] / apply(optax.clip_by_global_norm(CLIP), g)[0]
    listed = [float(x) for x in re.findall(r"[\d.]+", row)]
    np.testing.assert_allclose(jax.jit(jax.vmap(share))(grads), listed, atol=0.0051)


def test_before_plain_sgd_it_is_the_papers_step_for_ell_over_the_rate():
    chain = optax.chain(swap(), optax.sgd(RATE))
    papers = oe.ell_gd(oe.Affine(1 / RATE, math.log(2) / (RATE * CLIP)))
    grads = np.outer(np.logspace(-8, 8, 17), [0.6, -0.8]).astype("f")
    both = jax.jit(jax.vmap(lambda g: (apply(chain, g), apply(papers, g))))(grads)
    np.testing.assert_allclose(*both, rtol=2e-6)


@pytest.mark.parametrize("decay_first", [True, False])
def test_weight_decay_keeps_its_strength(decay_first):
    """Ridge regression. After the swap, γ ≈ 0.995 weakens the loss's pull a little."""
    links = [optax.add_decayed_weights(DECAY), swap()][:: 1 if decay_first else -1]
    chain = optax.chain(*links, optax.sgd(RATE, 0.9))
    path = descend(chain, lambda w: (w - 1) ** 2 / 2, jnp.zeros(()), 2000)
    assert path[-1] == pytest.approx(1 / (1 + DECAY), abs=1e-5 if decay_first else 1e-4)


@pytest.mark.parametrize(
    "rest",
    [
        optax.adamw(optax.cosine_decay_schedule(0.1, 50), weight_decay=DECAY),
        optax.chain(optax.add_decayed_weights(DECAY), optax.sgd(RATE, 0.9)),
    ],
    ids=["adamw", "momentum"],
)
def test_the_rest_of_the_chain_stays_as_it_is(rest):
    path = lambda first: descend(optax.chain(first, rest), loss, start(), 50)
    assert_trees_close(path(swap()), path(closed_form()), atol=1e-5)
    # Where no gradient comes near the threshold, the swap changes nothing.
    assert_trees_close(path(swap(1e9)), path(optax.clip_by_global_norm(1e9)), atol=1e-4)


def test_before_adam_it_keeps_one_huge_gradient_out_of_the_moments():
    grads = np.where(np.arange(200) == 5, 1e12, 0.01).astype("f")

    def last_update(first):
        chain = optax.chain(first, optax.adam(1.0))
        step = lambda state, g: chain.update(g, state)[::-1]
        return jax.lax.scan(step, chain.init(grads[0]), grads)[1][-1]

    clipped = last_update(optax.clip_by_global_norm(CLIP))
    assert last_update(swap()) == pytest.approx(float(clipped), rel=0.01)
    assert abs(last_update(optax.identity())) < 1e-3 * abs(clipped)


def test_data_parallel_training_needs_no_axis_name():
    grads = 1e7 * np.random.default_rng(0).normal(size=(4, 3)).astype("f")

    def updates(grad):
        grad = jax.lax.pmean(grad, "rows")
        return apply(swap(), grad), apply(swap(axis_name="rows"), grad)

    without, named = jax.pmap(updates, "rows")(grads)
    clipped = np.tile(CLIP * grads.mean(0) / np.linalg.norm(grads.mean(0)), (4, 1))
    np.testing.assert_allclose(without, clipped, rtol=1e-3)
    np.testing.assert_allclose(named, clipped / 2, rtol=1e-3)  # As the manual warns.


def test_ell_adam_takes_a_module_as_its_mask():
    model = eqx.nn.Linear(3, 1, key=jax.random.key(0))
    fun = lambda model: model(jnp.ones(3))[0] ** 2
    mask = jax.tree.map(lambda x: x.ndim > 1, model)

    @jax.jit
    def first_update(weight_decay):
        optimizer = oe.ell_adam(weight_decay=weight_decay, mask=mask)
        return optimizer.update(
            jax.grad(fun)(model), optimizer.init(model), model, value_fn=fun
        )

    (plain, _), (decayed, state) = first_update(0.0), first_update(100.0)
    shrink = np.expm1(-100 * state.ell_rate)
    np.testing.assert_allclose(decayed.weight - plain.weight, shrink * model.weight, 1e-4)
    np.testing.assert_array_equal(decayed.bias, plain.bias)


def test_a_mask_function_may_be_a_pytree_and_a_wrong_mask_is_named():
    def trace(mask):
        optimizer = oe.ell_adam(weight_decay=0.1, mask=mask)
        jax.eval_shape(stepper(optimizer), start(), optimizer.init(start()))

    # The error shows that the function was called, and its result used.
    for mask in {"w": True}, jax.tree_util.Partial(lambda flag, params: {"w": flag}, True):
        with pytest.raises(ValueError, match=r"`mask`.*structure of `params`"):
            trace(mask)


@pytest.mark.parametrize("zero", ["float0", "int32"])
def test_ell_adam_leaves_an_integer_leaf_as_it_is(zero):
    index = jnp.array([2, 0, 2**24 + 1])  # float32 can't hold the last.
    fun = lambda w, index: jnp.sum(jnp.cosh(w[index % 3] - (index % 5).astype("float32")))
    whole = lambda params: fun(params["w"], params["index"])
    adam = oe.ell_adam(weight_decay=0.1)
    frozen = optax.chain(optax.freeze({"w": False, "index": True}), adam)

    def step(carry, _):
        params, state = carry
        grad = jax.grad(whole, allow_int=True)(params)
        if zero != "float0":
            grad["index"] = jnp.zeros(3, zero)
        updates, state = frozen.update(grad, state, params, value_fn=whole)
        return (optax.apply_updates(params, updates), state), None

    params = {"w": jnp.ones(3), "index": index}
    (params, _), _ = jax.lax.scan(step, (params, frozen.init(params)), length=30)
    alone = descend(adam, lambda w: fun(w, index), jnp.ones(3), 30)[-1]
    np.testing.assert_array_equal(params["index"], index)
    np.testing.assert_allclose(params["w"], alone, rtol=1e-4, atol=1e-5)


def test_train_state_is_told_the_way_that_works():
    from flax.training.train_state import TrainState

    state = TrainState.create(apply_fn=None, params=start(), tx=oe.ell_adam())
    with pytest.raises(TypeError, match=r"given no `value_fn`.*`state.tx.update`"):
        state.apply_gradients(grads=start(), value_fn=loss)


def test_svi_is_told_the_way_that_works():
    from numpyro.optim import optax_to_numpyro

    optimizer = optax_to_numpyro(oe.ell_adam())  # What `SVI` makes of it.
    with pytest.raises(TypeError, match=r"given no `value_fn`.*`SVI`.*minimize_stochastic"):
        optimizer.update(start(), optimizer.init(start()), value=1.0)


def test_multi_steps_inside_a_chain_is_told_the_way_that_works():
    optimizer = optax.chain(optax.MultiSteps(oe.ell_adam(), 2))
    with pytest.raises(TypeError, match=r"given no `value_fn`.*MultiSteps` around a chain"):
        optimizer.update(start(), optimizer.init(start()), start(), value_fn=loss)


def test_an_error_names_only_what_is_missing():
    optimizer = oe.ell_lbfgs()
    with pytest.raises(TypeError, match=r"given no `value`, `grad`\.") as error:
        optimizer.update(start(), optimizer.init(start()), start(), value_fn=loss)
    assert "TrainState" not in str(error.value)

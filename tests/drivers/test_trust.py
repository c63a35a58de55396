"""What a run reports belongs to its parameters, whatever the optimizer does."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import Counted, assert_trees_close, half_square, two_exponentials


def projected(inner):
    def update(updates, state, x, **extra):
        step, state = inner.update(updates, state, x, **extra)
        return jnp.maximum(x + step, 0) - x, state

    return optax.GradientTransformationExtraArgs(inner.init, update)


class Logged(NamedTuple):
    value: Any
    grad: Any


LOGGER = optax.GradientTransformationExtraArgs(
    lambda x: Logged(jnp.zeros(()), jnp.zeros_like(x)),
    lambda step, state, x, value, grad, **_: (step, Logged(value, grad)),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "tol"),
    [(projected(optax.lbfgs()), 1e-5), (optax.chain(projected(oe.ell_lbfgs())), None)],
    ids=["wrapped", "wrapped in a chain"],
)
def test_a_stored_evaluation_of_another_point_is_no_success(optimizer, tol):
    fun = lambda x: jnp.sum((x + 1) ** 2)
    result = oe.minimize(fun, jnp.array([3.0, 2.0]), optimizer, max_steps=30, tol=tol)
    assert not result.success
    assert_trees_close((result.value, result.grad_norm), (2.0, 8**0.5))
    np.testing.assert_array_equal(result.params, 0)


def test_a_link_that_logs_the_gradient_changes_nothing():
    run = lambda optimizer: oe.minimize(half_square, 8.0, optimizer, max_steps=3, tol=0)
    np.testing.assert_array_equal(
        run(optax.chain(optax.sgd(0.5), LOGGER)).trace.grad_norm, [8, 4, 2, 1]
    )


def test_a_stopped_lane_stays_where_it_is():
    fun = lambda x: eqx.error_if(x, ~(abs(x) < 1e3), "ran away") ** 2 / 2
    run = lambda ell: oe.minimize(fun, 1.0, oe.ell_gd(ell), max_steps=400)
    result = jax.vmap(run)(oe.Constant(jnp.array([0.6, 10])))
    assert result.success.all()
    # |1 − 1/ℓ|ᵏ ≤ 1e-5
    assert result.num_steps.tolist() == np.ceil(-5 / np.log10([2 / 3, 0.9])).tolist()


def test_a_run_that_cannot_move_again_ends():
    fun = Counted(lambda x: 1000 * jnp.sum(jnp.exp(x) - 3.3 * x))
    optimizer = oe.ell_gd(oe.Affine(6600, 1))  # Half steps can't hop between two floats.
    record = lambda it: it.params
    result = oe.minimize(fun, jnp.zeros(2), optimizer, tol=1e-5, record=record)
    x, steps = result.trace.records, int(result.num_steps)
    assert result.status == oe.Status.STALLED
    assert (x[steps] != x[steps - 1]).any() and (x[steps:] == x[steps][None]).all()
    assert fun.runs <= steps + 3 + 9 < 59  # The rest of a group of ten may be wasted.


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.apply_if_finite(optax.sgd(0.1), 5),
        optax.chain(optax.zero_nans(), optax.sgd(0.1)),
        optax.sgd(0.1),
    ],
    ids=["apply_if_finite", "zero_nans", "unguarded"],
)
def test_an_optimizer_may_skip_a_bad_batch(optimizer, request):
    rows = np.linspace(0, 2, 1000)
    rows[500] = np.nan
    result = oe.minimize_stochastic(
        lambda x, rows: jnp.mean((x - rows) ** 2) / 2,
        9.0,
        optimizer,
        rows,
        key=jax.random.key(0),
        batch_size=50,
        max_steps=300,
    )
    assert np.isfinite([result.params, result.value, result.grad_norm]).all()
    if "unguarded" in request.node.name:
        assert result.status == oe.Status.NON_FINITE and result.num_steps < 100
        assert "data is bad" in result.message
    else:
        assert result.status == oe.Status.MAX_STEPS and result.num_steps > 295
        assert result.params == pytest.approx(1, abs=0.1)
        assert ("skipped" in result.message) == ("apply_if_finite" in request.node.name)


def test_a_run_resumed_after_its_schedule_is_told_so():
    optimizer = optax.sgd(optax.linear_schedule(0.1, 0, 5))
    fun = lambda x, rows: jnp.mean((x - rows) ** 2)
    options = {"key": jax.random.key(0), "batch_size": 2, "max_steps": 5}
    run = lambda start: oe.minimize_stochastic(fun, start, optimizer, np.ones(4), **options)
    first = run(9.0)
    again = run(first)
    assert (again.status, again.params) == (oe.Status.STALLED, first.params)
    assert "schedule has reached 0" in first.message and "schedule" in again.message


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
        optax.contrib.sophia(0.02, weight_decay=0),  # It keeps a PRNG key in its state.
    ],
    ids=["sam", "opaque sam", "sophia"],
)
def test_optimizers_with_keywords_of_their_own(optimizer):
    start = jnp.array([2.0, -1.0])
    result = oe.minimize(two_exponentials, start, optimizer, max_steps=300, tol=0)
    np.testing.assert_allclose(result.params, 0.5, atol=0.05)


def test_typed_keys_and_integers_come_back_unchanged():
    aux = {"key": jax.random.key(7), "big": jnp.int32(2**31 - 1), "flag": jnp.array(True)}
    fun = lambda x: (x**2, aux)
    result = oe.minimize(fun, 1.0, optax.sgd(0.1), max_steps=1, tol=0, has_aux=True)
    assert all(result.aux[name] == x for name, x in aux.items())


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match=r"`max_steps`.*100,?000,?000"):
        oe.minimize(half_square, 1.0, max_steps=2 * 10**9)
    with pytest.raises(ValueError, match=r"`num_nodes`.*4,?096"):
        oe.ell_gd(jnp.cosh, num_nodes=10**4)
    with pytest.raises(ValueError, match=r"`memory_size`.*1,?000"):
        oe.ell_lbfgs(memory_size=10**6)


def test_backtracking_takes_the_same_steps_on_complex_parameters_as_on_real_ones():
    optimizer = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15))
    run = lambda target: oe.minimize(
        lambda z: abs(z - target) ** 2, 0 * target, optimizer, tol=1e-4, max_steps=200
    )
    real, imaginary = run(1.0), run(1j)
    assert imaginary.success and imaginary.num_steps == real.num_steps
    np.testing.assert_allclose(imaginary.params, 1j * real.params, rtol=1e-5)


def test_multi_steps_is_given_the_keywords_that_it_forwards():
    optimizer = optax.MultiSteps(optax.polyak_sgd(f_min=1.0), 2)
    result = oe.minimize(lambda x: x - jnp.log(x), 5.0, optimizer, max_steps=60, tol=1e-2)
    assert result.success and result.params == pytest.approx(1, abs=0.02)


def test_a_bfloat16_run_whose_schedule_ends_at_zero_has_not_stalled():
    result = oe.minimize_stochastic(
        lambda x, rows: jnp.mean((x.astype("float32") - rows) ** 2),
        jnp.array(9, "bfloat16"),
        oe.ell_adam(optax.cosine_decay_schedule(1.0, 300)),
        np.linspace(2, 4, 50),
        key=jax.random.key(0),
        batch_size=16,
        max_steps=300,
        record=lambda it: it.params,
    )
    assert (result.trace.records[-10:] == result.params).all()
    assert result.status == oe.Status.MAX_STEPS and abs(float(result.params) - 3) < 0.1


@pytest.mark.parametrize("max_steps", [1, 10, 11, 23, 200])
def test_groups_and_blocks_of_any_length_change_no_answer(max_steps):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return x**2 / 2

    result = oe.minimize(fun, 2.0**20, optax.sgd(0.5), max_steps=max_steps, tol=8.0)
    jax.effects_barrier()
    path = 2.0 ** (20 - np.minimum(np.arange(max_steps + 1), 17))
    np.testing.assert_array_equal(result.trace.grad_norm, path)
    assert (result.num_steps, result.success) == (min(max_steps, 17), max_steps >= 17)
    assert set(map(float, seen)) == set(path) and len(seen) <= result.num_steps + 10

"""The user's `stop` test."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close, half_square


def deterministic(start, **options):
    return oe.minimize(half_square, start, optax.sgd(0.5), tol=0, **options)


def stochastic(start, **options):
    fun, key = lambda x, rows: half_square(x) * rows.mean(), jax.random.key(0)
    return oe.minimize_stochastic(
        fun, start, optax.sgd(0.5), jnp.ones(4), key=key, batch_size=2, **options
    )


@pytest.mark.parametrize("run", [deterministic, stochastic])
def test_each_lane_stops_at_its_first_look_below_the_target_and_resumes(run):
    stop = lambda it: it.params < 1
    until = jax.vmap(lambda x: run(x, max_steps=10, record_every=3, stop=stop))
    result = until(jnp.array([0.5, 3, 20, 1e6]))
    assert result.num_steps.tolist() == [0, 3, 6, 10]
    assert result.status.tolist() == [oe.Status.STOPPED] * 3 + [oe.Status.MAX_STEPS]
    assert not result.success.any() and not result.flat.any()
    assert "`stop` ended the run" in result.message and "with no `stop`" in result.message
    resumed = jax.vmap(lambda result: run(result, max_steps=2))(result)
    assert_trees_close(
        resumed.params, np.array([0.5, 3, 20, 1e6]) / 2.0 ** np.array([2, 5, 8, 12])
    )


@pytest.mark.slow
def test_the_default_call_stops_on_aux_and_is_not_checked():
    fun = lambda p: (jnp.cosh(p["a"]) + jnp.cosh(p["b"]), p["a"])
    stop = lambda it: it.aux < 5
    result = oe.minimize(fun, {"a": 20.0, "b": 3.0}, has_aux=True, stop=stop)
    assert result.status == oe.Status.STOPPED
    assert result.aux == result.params["a"] < 5 and result.grad_norm > 1e-3


@pytest.mark.parametrize(
    "stop", [1e-3, lambda it: None, lambda it: it.value, lambda it: jnp.ones(2) > 0]
)
def test_what_is_no_test_is_refused(stop):
    with pytest.raises(TypeError, match="`stop` must"):
        deterministic(1.0, stop=stop)

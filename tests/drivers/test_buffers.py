"""Once a call outside `jit` has returned, the caller may refill its NumPy arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import quick

ROWS = 20_000
STEP = optax.sgd(0.05)
OPTIONS = {"max_steps": 300, "tol": 0}  # Long enough for the caller to get ahead.


def loss(w, y):
    return jnp.mean(jnp.cosh(w - y))


def aligned(*shape):
    """JAX reads such an array in place."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, "float32")
    return memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(shape)


def in_args(y, start=0.0):
    return oe.minimize(loss, start, STEP, args=(y,), **OPTIONS).params


def in_data(y):
    options = OPTIONS | {"key": jax.random.key(0), "batch_size": 1000}
    return oe.minimize_stochastic(loss, 0.0, STEP, y, **options).params


def slope_in_a_factor(y):
    fun = lambda w, a: loss(w, a * y)
    return jax.grad(lambda a: oe.minimize(fun, 0.0, STEP, args=(a,), **OPTIONS).params)(1.0)


CALLS = {
    "closure": lambda y: oe.minimize(lambda w: loss(w, y), 0.0, STEP, **OPTIONS).params,
    "args": in_args,
    "data": in_data,
    "shared by lanes": lambda y: jax.vmap(in_args, (None, 0))(y, jnp.zeros(2)),
    "split into lanes": lambda y: jax.vmap(in_args)(y.reshape(2, -1)),
    "grad": slope_in_a_factor,
}


@pytest.mark.parametrize("name", quick(CALLS, "args", "data"))
def test_a_refilled_array_changes_no_earlier_result(name):
    y = aligned(ROWS)
    for target in (1, 2):
        y[:] = target
        answer = CALLS[name](y)
        y[:] = -1
        np.testing.assert_allclose(answer, target, rtol=1e-3)


def test_a_result_shares_no_memory_with_its_inputs():
    start, y = aligned(64), aligned(64)
    fun = lambda w, y: (loss(w, y), y)
    result = oe.minimize(fun, start, STEP, args=(y,), has_aux=True, max_steps=0, tol=0)
    start[:] = y[:] = 1
    assert not result.params.any() and not result.aux.any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_calls_under_jit_share_one_copy_of_an_array(dtype):
    y = np.ones(ROWS, dtype)
    program = jax.make_jaxpr(lambda: [in_data(y), in_data(y), in_args(y)])()
    assert sum(x.size == ROWS for x in program.consts) == 1

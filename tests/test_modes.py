"""The optimizers and the drivers under JAX's debugging modes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import apply, assert_trees_close, loss, train
from tests.test_contract import every

GD = oe.ell_gd(oe.Affine(1, 1))
TARGET = np.float32([1, -2])
MODES = {
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "leaks": jax.checking_leaks,
    "eager": jax.disable_jit,
}


@pytest.mark.slow
@every
@pytest.mark.parametrize("mode", MODES)
def test_every_optimizer(mode, optimizer):
    with MODES[mode]():
        params, _ = train(optimizer, 2, lambda params: loss(params))  # A new trace.
    assert_trees_close(params, train(optimizer, 2)[0], rtol=1e-3)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_both_drivers(mode):
    def fun(x, rows):
        assert mode != "eager" or float(jax.lax.stop_gradient(x)[0] + rows[0, 0]) < 99
        return jnp.mean(jnp.cosh(x[None] - rows))

    rows, key = np.tile(TARGET, (4, 1)), jax.random.key(0)
    options = {"key": key, "batch_size": 4, "microbatch_size": 3, "tol": 1e-2}
    with MODES[mode]():
        results = (
            oe.minimize(fun, jnp.zeros(2), args=(rows,), record=lambda it: it.value),
            oe.minimize_stochastic(fun, jnp.zeros(2), GD, rows, max_steps=30, **options),
        )
    for result in results:
        assert result.success
        np.testing.assert_allclose(result.params, TARGET, atol=2e-2)


@pytest.mark.parametrize("mode", ["strict", "leaks"])
@pytest.mark.parametrize("implicit_diff", [False, True])
@pytest.mark.slow
def test_derivatives(mode, implicit_diff):
    fun, options = (
        lambda x, a: (x - a) ** 2 / 2,
        {"implicit_diff": implicit_diff, "tol": 1e-6},
    )
    run = lambda a: oe.minimize(fun, 0.0, optax.sgd(1.0), max_steps=2, args=(a,), **options)
    with MODES[mode]():
        assert jax.grad(lambda a: run(a).params)(2.0) == pytest.approx(1)


def test_ell_gd_exports_with_a_symbolic_shape():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), "float32")
    exported = jax.export.export(jax.jit(lambda g: apply(GD, g)))(shape)
    for grads in (jnp.ones((1, 2)), jnp.full((5, 2), 1e30)):
        assert_trees_close(exported.call(grads), apply(GD, grads))


@pytest.mark.slow
def test_mixed_leaves_under_strict_promotion():
    start = {"half": jnp.ones(2, "bfloat16"), "z": jnp.array(1j), "x": jnp.ones(())}
    fun = lambda p: sum(jnp.sum(abs(x - 2) ** 2).astype("float32") for x in p.values())
    with MODES["strict"]():
        result = oe.minimize(fun, start)
    assert result.success
    assert all(
        np.allclose(x.astype("complex64"), 2, atol=0.02) for x in result.params.values()
    )

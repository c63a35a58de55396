"""Small leaves are joined for a run, and nobody can tell but by the compile time."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close, loss, start, train


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [oe.ell_lbfgs(memory_size=2), oe.adaptive_ell_gd()])
def test_states_and_records_keep_their_layout(x64, optimizer):
    params = start("float64") | {"c": jnp.array(1.0), "single": jnp.ones(2, "float32")}
    options = {"max_steps": 2, "tol": 0, "record": lambda it: (it.params, it.opt_state)}
    first = oe.minimize(loss, params, optimizer, **options)
    result = oe.minimize(loss, first, optimizer, **options)
    expected = train(optimizer, 4, params=params)
    last = jax.tree.map(lambda x: x[-1], result.trace.records)
    for seen in ((result.params, result.opt_state), last):
        assert jax.tree.map(jax.typeof, seen) == jax.tree.map(jax.typeof, expected)
        assert_trees_close(seen, expected, rtol=1e-4, atol=1e-6)


def test_the_optimizers_work_does_not_grow_with_the_leaves():
    def sums(optimizer, count):
        fun = lambda leaves: jnp.sum(jnp.cosh(jnp.concatenate(leaves)))
        run = lambda x: oe.minimize(fun, x, optimizer)
        return str(jax.make_jaxpr(run)([jnp.ones(2)] * count)).count("reduce_sum")

    assert sums(None, 40) == sums(None, 2)
    layerwise = optax.lamb(0.1)  # It must go on seeing each leaf.
    assert sums(layerwise, 4) > sums(layerwise, 2)

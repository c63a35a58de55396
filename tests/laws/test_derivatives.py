"""The derivative of a minimum is right to 1%, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from benchmarks.derivatives import KINDS, outcomes

# The least share that must be right and not NaN, in forward and in reverse mode.
SHARES = [(1, 1), (0.3, 0.3), (0.3, 0.3), (0.9, 0.9), (0.1, 0.1), (0, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shares"), [*zip(KINDS, SHARES, strict=True)])
def test_against_finite_differences(name, shares):
    for (right, _, wrong), share in zip(
        outcomes(KINDS[name], 50).values(), shares, strict=True
    ):
        assert not wrong and right >= 50 * share


@pytest.mark.slow
def test_by_default_and_where_the_hessian_vanishes():
    def solve(a, power):
        fun = lambda x: jnp.where(power == 4, (x - a) ** 4, jnp.cosh(x - a))
        return oe.minimize(fun, 0.0).params

    slopes = jax.jit(jax.vmap(jax.grad(solve), (0, None)))
    centres = jnp.array([0, 0.5, 2, 3, 5, 7])
    np.testing.assert_allclose(slopes(centres, 2), 1, rtol=1e-5)
    assert not np.any(abs(slopes(centres, 4) - 1) > 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_narrow_valley_is_not_taken_for_a_symmetry(mode):
    t = jnp.linspace(2019, 2021, 25)
    loss = lambda w, a: jnp.mean((w[0] + w[1] * t - 5 - a * (t - 2020)) ** 2)
    solve = lambda a: oe.minimize(loss, jnp.zeros(2), args=(a,)).params
    slopes = jax.jit(jax.vmap(mode(solve)))(jnp.array([0, 0.1, 2]))
    assert not np.any(abs(slopes / np.array([[-2020, 1]]) - 1) > 0.01)


@pytest.mark.slow
def test_the_value_and_a_bond_keep_their_derivatives_from_an_undetermined_ending():
    def outputs(a):
        bond = lambda x: jnp.linalg.norm(x[1] - x[0])
        energy = lambda x: (bond(x) - a) ** 2 + a**2 + 0 * x[2, 0]
        result = oe.minimize(energy, jnp.array([[0.1, 0.2], [1, 0.7], [5, 5]]))
        x = result.params
        return jnp.stack([result.value, bond(x), x[0, 0]]), result.status

    slopes, status = jax.jit(jax.jacrev(outputs, has_aux=True))(1.5)
    assert status == oe.Status.UNDETERMINED
    np.testing.assert_allclose(slopes, [3, 1, np.nan], rtol=1e-4)

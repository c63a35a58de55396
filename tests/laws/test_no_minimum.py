"""A loss that falls for ever is not called a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from benchmarks import no_minimum
from tests.helpers import quick


@pytest.mark.parametrize("dtype", quick(["float32", "float64"], "float32"))
def test_in_any_rotation_and_any_units(dtype, request):
    runs = no_minimum.runs(2 * request.config.getoption("--rounds"), dtype)
    for kind, results in runs.items():
        assert all(result.flat for result in results if result.success), kind
        claimed = [result.value for result in results if result.success]
        if kind == "hyperbola that tends to 0":  # Rounding hides the rest of its fall.
            assert max(claimed, default=0) < 1e-3
        else:
            assert not claimed, kind


@pytest.mark.slow
def test_a_slope_along_a_line():
    result = oe.minimize(lambda p: (p[0] - 3 * p[1]) ** 2 - p[0], jnp.zeros(2))
    assert result.status == oe.Status.STALLED and "keeps falling" in result.message


@pytest.mark.slow
def test_springs_that_are_held_nowhere_under_a_net_load():
    energy = lambda u, k, load: jnp.sum(k * jnp.diff(u) ** 2) / 2 - load @ u
    fit = jax.vmap(lambda *args: oe.minimize(energy, jnp.zeros(7), args=args))
    rng = np.random.default_rng(0)
    result = fit(rng.uniform(0.5, 2, (200, 6)), rng.normal(size=(200, 7)))
    assert not result.success.any()


@pytest.mark.slow
def test_an_offset_makes_no_exact_fit_and_no_level_of_a_logarithm():
    def solve(offset, start, *args):
        return oe.minimize(lambda x: no_minimum.loss(x, *args, 3) + offset, start)

    drawn = map(np.float32, zip(*map(no_minimum.draw, range(100)), strict=True))
    run, drawn = jax.jit(jax.vmap(solve, (None, 0, 0, 0, 0))), list(drawn)
    for offset in (1e3, 1e6):
        result = run(offset, *drawn)
        assert result.flat.any() and not result.success.any()

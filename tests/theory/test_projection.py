"""A projected step of `ell_gd` lowers f by ‖d‖²/(2γ), as docs/theory.md proves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import optax_ell as oe
from tests.functions import FUNCTIONS

SETS = {
    "box": lambda x, size: projections.projection_box(x, -size, size),
    "ball": projections.projection_l2_ball,
    "simplex": projections.projection_simplex,
}
COUNT, DIMENSION = 100, 4


@pytest.mark.parametrize("name", ["quadratic", "exponential", "barrier", "double well"])
def test_a_projected_step_stays_in_the_domain_and_descends(x64, name):
    function = FUNCTIONS[name]
    optimizer = oe.ell_gd(function.ell)

    def run(stretch, which, size, rotation, inside, guess):
        project = lambda x: jax.lax.switch(which, list(SETS.values()), x, size)
        start = project(size * guess)
        # A rotation keeps ℓ, and couples the entries that a bound holds to the others.
        fun = lambda x: function(inside + rotation @ (x - start))

        def step(x, _):
            value, grad = jax.value_and_grad(fun)(x)
            updates, state = optimizer.update(grad, optimizer.init(x))
            free = optax.apply_updates(x, stretch * updates)
            new = project(free)
            promise = jnp.sum((new - x) ** 2) / (2 * stretch * state.ell_step_size)
            kept = fun(new) <= value - promise + 1e-10 * (1 + abs(value))  # False at NaN.
            return new, (kept, jnp.linalg.norm(new - free) > 0.1 * jnp.linalg.norm(new - x))

        return jax.lax.scan(step, start, length=40)[1]

    rng, count = np.random.default_rng(0), COUNT * len(SETS)
    problems = (
        np.repeat(np.arange(len(SETS)), COUNT),
        np.ptp(function.starts) * 10 ** rng.uniform(-1.5, 0.5, count),
        np.linalg.qr(rng.normal(size=(count, DIMENSION, DIMENSION)))[0],
        function.draw(count, DIMENSION),
        rng.normal(size=(count, DIMENSION)),
    )
    sweep = jax.jit(jax.vmap(run, (None, 0, 0, 0, 0, 0)))
    by_set = lambda flags: np.reshape(flags, (len(SETS), -1))
    kept, altered = map(by_set, sweep(1.0, *problems))
    assert kept.all()
    assert np.all(altered.mean(axis=1) > 0.05)
    too_long, _ = sweep(8.0, *problems)
    assert not by_set(too_long).all(axis=1).any()

"""A stochastic run says so if its loss has risen, and only then."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from benchmarks import blow_ups
from tests.helpers import Counted, lane, quick

RISEN = "The loss has risen"
ROWS = np.linspace(-2, 2, 1000, dtype="float32")


@jax.jit
@jax.vmap
def lanes(start, rate, offset, seed):
    """Each step multiplies the distance to the minimum by |1 − rate|."""
    loss = lambda w, rows: jnp.mean((w - rows) ** 2) / 2 + offset
    options = {"key": jax.random.key(seed), "batch_size": 4, "max_steps": 100}
    return oe.minimize_stochastic(loss, start, optax.sgd(rate), ROWS, **options)


def run(start=1.0, rate=0.2, offset=0.0):
    fill = lambda x: x if isinstance(x, oe.Result) else np.full(200, x, "float32")
    return lanes(fill(start), fill(rate), fill(offset), np.arange(200))


@pytest.mark.parametrize("offset", [0.0, -1e3])
def test_a_sweep_counts_the_lanes_that_rose_and_keeps_their_status(offset):
    result = run(rate=np.repeat([2.2, -0.1, 0.2, 1.0], 50), offset=offset)
    assert np.all(result.status == int(oe.Status.MAX_STEPS))
    assert f"100 × MAX_STEPS: {RISEN}" in result.message
    assert "100 × MAX_STEPS: The steps ran out" in result.message
    alone = lane(result, 0).message
    assert alone.startswith(RISEN) and "larger ℓ" in alone and "To go on" not in alone


@pytest.mark.parametrize("start", [0.0, 100.0])
@pytest.mark.parametrize("offset", [0.0, -2 / 3, -1e3])
def test_healthy_runs_are_not_accused(start, offset):
    assert run(start, offset=offset).message.startswith("200 × MAX_STEPS: The steps ran")


def test_a_resumed_run_is_judged_by_its_own_steps():
    first = run()
    assert RISEN not in run(first).message
    assert run(first, rate=2.2).message.startswith(f"200 × MAX_STEPS: {RISEN}")


def test_a_run_that_blew_up_and_stalled_is_not_told_to_take_longer_steps():
    loss = lambda w, rows: jnp.mean(jnp.minimum((w - rows) ** 2, 1e4)) + 1e-12 * w
    options = {"key": jax.random.key(0), "batch_size": 32, "max_steps": 60}
    result = oe.minimize_stochastic(loss, 1.0, optax.sgd(30.0), ROWS, **options)
    assert (result.status, result.value) == (oe.Status.STALLED, 1e4)
    assert result.message.startswith(RISEN) and "smaller ℓ" not in result.message
    ended = lambda status: dataclasses.replace(result, status=np.int32(status)).message
    assert f"within `tol`. {RISEN}" in ended(oe.Status.CONVERGED)
    assert RISEN not in ended(oe.Status.NON_FINITE)


@pytest.mark.parametrize("batch_size", quick([1, 4, 32], 1))
def test_the_message_agrees_with_the_loss_on_all_rows(batch_size):
    problem = blow_ups.problems()["least squares"]
    missed, blown, accused, healthy = blow_ups.judge(*problem, batch_size, seeds=10)
    assert min(blown, healthy) > 50 and missed <= blown / 30 and not accused


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "log-normal": lambda rng, shape: rng.lognormal(0, 3, shape),
    "Cauchy's square": lambda rng, shape: rng.standard_cauchy(shape) ** 2,
    "a long lower tail": lambda rng, shape: -rng.exponential(size=shape),
    "mostly zero": lambda rng, shape: rng.random(shape) < 0.1,
    "some bad rows": lambda rng, shape: np.where(rng.random(shape) < 0.2, np.nan, 1),
}


@jax.jit
def noisy(rows, rate):
    loss = lambda w, rows: w**2 / 2 + jnp.mean(rows)
    optimizer, options = optax.apply_if_finite(optax.sgd(rate), 99), {"batch_size": 1}
    one = lambda key: oe.minimize_stochastic(
        loss, 1.0, optimizer, rows, key=key, max_steps=100, **options
    )
    return jax.vmap(one)(jax.random.split(jax.random.key(0), 200))


@pytest.mark.parametrize("noise", NOISES)
def test_noise_alone_never_passes_for_a_rise_and_hides_no_blow_up(noise):
    rows = np.float32(NOISES[noise](np.random.default_rng(0), 1000))
    assert RISEN not in noisy(rows, 1e-3).message
    assert "The steps ran out" not in noisy(rows, 2.3).message


def test_the_test_takes_a_tenth_of_the_evaluations_or_so():
    loss = Counted(lambda w, rows: jnp.mean((w - rows) ** 2))
    options = {"key": jax.random.key(0), "batch_size": 1, "max_steps": 320}
    oe.minimize_stochastic(loss, 1.0, optax.sgd(0.01), ROWS, **options)
    assert loss.runs == 321 + 2 * 20

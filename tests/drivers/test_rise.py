"""A stochastic run says so if its loss has risen, and only then."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._numerics.rise import has_risen
from tests.helpers import lane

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


def test_the_repeats_after_a_stop_are_no_evidence():
    result = lane(run(), 0)
    trace = result.trace._replace(value=np.r_[0.1, np.full(100, 2.0)])
    assert RISEN in dataclasses.replace(result, trace=trace).message
    assert RISEN not in dataclasses.replace(result, trace=trace, num_steps=1).message


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "one row's square": lambda rng, shape: rng.normal(size=shape) ** 2,
    "log-normal": lambda rng, shape: rng.lognormal(0, 3, shape),
    "Cauchy's square": lambda rng, shape: rng.standard_cauchy(shape) ** 2,
    "a long lower tail": lambda rng, shape: -rng.exponential(size=shape),
    "two values": lambda rng, shape: rng.integers(2, size=shape),
    "mostly zero": lambda rng, shape: rng.random(shape) < 0.1,
}


@pytest.mark.parametrize("noise", NOISES)
def test_noise_alone_passes_for_a_rise_at_most_once_in_a_thousand(noise):
    rng, lengths = np.random.default_rng(0), (1, 2, 4, 6, 8, 12, 20, 40, 100, 400)
    series = [row for n in lengths for row in NOISES[noise](rng, (200, n))]
    assert sum(map(has_risen, series)) <= len(series) / 1000


STEPS = np.arange(300)
RISES = {
    "slow growth": 1 + STEPS / 50,
    "short and steep": 100.0 ** STEPS[:6],
    "to the largest float": 10.0 ** (STEPS + 8) / 2,
    "a jump, then chaos": np.r_[1, 3, 50 * np.exp(np.sin(STEPS))],
    "a jump from below zero": np.r_[-5, np.full(20, 1e9)],
    "and back with the schedule": np.r_[1, 3, 1.5 + 200 * np.cos(STEPS / 191) ** 4],
    "a fall, then back to the start": np.r_[0.97 ** STEPS[:200], np.ones(100)],
    "in the last steps": np.r_[np.ones(295), 10.0 ** STEPS[1:6]],
    "after a bad first batch": np.r_[np.nan, 1.1**STEPS],
}


@pytest.mark.parametrize("rise", RISES)
def test_every_shape_of_rise_is_seen_through_noise(rise):
    noise = np.random.default_rng(0).lognormal(0, 0.1, (50, len(RISES[rise])))
    assert all(map(has_risen, RISES[rise] * noise))


def test_a_run_that_recovered_and_ended_below_its_start_has_not_risen():
    assert not has_risen(np.r_[1, np.full(200, 50.0), np.geomspace(50, 0.01, 100)])


def test_a_slight_rise_is_the_noise_floor():
    assert not has_risen(np.linspace(100, 105, 300))
    assert not has_risen(np.r_[np.geomspace(1, 1e-6, 200), np.full(100, 1e-3)])

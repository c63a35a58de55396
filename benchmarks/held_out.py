"""Six mini-batch tasks that had no part in the design of `ell_adam`. Never tune on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm
from sklearn import datasets

from benchmarks.tasks import (
    Task,
    cross_entropy,
    dense,
    digits,
    forward,
    raw_visits,
    squared_error,
    standardised,
)


def wide_classifier() -> Task:
    """A ReLU network of 1.1e5 parameters, on `digits` with fresh noise in every batch."""

    def loss(layers: Any, batch: Any, key: jax.Array) -> jax.Array:
        images = batch[0] + 0.3 * jax.random.normal(key, batch[0].shape)
        return cross_entropy(forward(layers, images, jax.nn.relu), batch[1]).mean()

    init = lambda key: dense(key, 64, 300, 300, 10)
    return Task("wide classifier", init, loss, digits(), 32, 800, draws=4)


def forecaster() -> Task:
    """A GRU that predicts each of twelve years' sunspots from the years before."""
    series = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy() / 50
    windows = np.lib.stride_tricks.sliding_window_view(series, 13)

    def init(key: jax.Array) -> Any:
        shapes = (17, 32), (17, 16), (16, 1)
        return [dense(k, *s) for k, s in zip(jax.random.split(key, 3), shapes, strict=True)]

    def loss(params: Any, batch: jax.Array, _: jax.Array) -> jax.Array:
        gates, proposal, output = params

        def cell(h: jax.Array, x: jax.Array) -> Any:
            keep, reset = jnp.split(
                jax.nn.sigmoid(forward(gates, jnp.hstack([h, x]))), 2, 1
            )
            new = jnp.tanh(forward(proposal, jnp.hstack([reset * h, x])))
            return (keep * h + (1 - keep) * new,) * 2

        years = batch.T[..., None]
        _, hidden = jax.lax.scan(cell, jnp.zeros((len(batch), 16)), years[:-1])
        return jnp.mean((forward(output, hidden) - years[1:]) ** 2)

    return Task("GRU forecaster", init, loss, windows, 16, 1000)


def denoiser() -> Task:
    """A diffusion model's SiLU network, which names the noise added to a Swiss roll."""

    def loss(layers: Any, rows: jax.Array, key: jax.Array) -> jax.Array:
        time_key, noise_key = jax.random.split(key)
        angle = jax.random.uniform(time_key, (len(rows), 1), maxval=jnp.pi / 2)
        noise = jax.random.normal(noise_key, rows.shape)
        noisy = jnp.cos(angle) * rows + jnp.sin(angle) * noise
        inputs = jnp.hstack([noisy, jnp.cos(angle * jnp.array([[1.0, 2, 4, 8]]))])
        return jnp.mean((forward(layers, inputs, jax.nn.silu) - noise) ** 2)

    rows = standardised(datasets.make_swiss_roll(2000, random_state=0)[0][:, ::2])
    init = lambda key: dense(key, 6, 32, 32, 32, 2)
    return Task("diffusion denoiser", init, loss, rows, 64, 2000, draws=16)


def robot_arm() -> Task:
    """A tanh network that learns how far a four-link arm reaches, with little noise."""
    rng = np.random.default_rng(0)
    joints = rng.uniform(-1.5, 1.5, size=(3000, 4))
    tip = np.exp(1j * np.cumsum(joints, axis=1)).sum(axis=1)
    data = joints, tip.real + 0.03 * rng.normal(size=3000)
    loss = lambda layers, batch, _: squared_error(layers, batch, jnp.tanh)
    init = lambda key: dense(key, 4, 32, 32, 1)
    return Task("tanh regression network", init, loss, data, 64, 2000)


def negative_binomial() -> Task:
    """Doctor visits with a learned dispersion, from raw features and a random start."""

    def loss(params: Any, batch: Any, _: jax.Array) -> jax.Array:
        (beta, log_size), (x, y) = params, batch
        size, logit = jnp.exp(log_size), x @ beta - log_size
        ways = jax.lax.lgamma(y + size) - jax.lax.lgamma(size) - jax.lax.lgamma(y + 1)
        return jnp.mean((y + size) * jax.nn.softplus(logit) - y * logit - ways)

    init = lambda key: (jax.random.normal(key, (10,)), jnp.zeros(()))
    return Task("negative binomial", init, loss, raw_visits(), 64, 2000)


def item_response() -> Task:
    """Abilities of 200 pupils, and the difficulty and log-sharpness of 40 questions."""
    rng = np.random.default_rng(0)
    pupil, item = np.indices((200, 40)).reshape(2, -1)
    truth = rng.normal(size=200), rng.normal(size=40), 0.4 * rng.normal(size=40)
    logit = lambda p, i, j: jnp.exp(p[2][j]) * (p[0][i] - p[1][j])
    right = 1.0 * (rng.logistic(size=len(item)) < np.asarray(logit(truth, pupil, item)))

    def loss(params: Any, batch: Any, _: jax.Array) -> jax.Array:
        misfit = optax.sigmoid_binary_cross_entropy(logit(params, *batch[:2]), batch[2])
        return misfit.mean() + optax.tree.norm(params, squared=True) / (2 * len(item))

    init = lambda _: (jnp.zeros(200), jnp.zeros(40), jnp.zeros(40))
    return Task("item response", init, loss, (pupil, item, right), 64, 2000)


def held_out_tasks() -> list[Task]:
    networks = [wide_classifier(), forecaster(), denoiser(), robot_arm()]
    return [*networks, negative_binomial(), item_response()]

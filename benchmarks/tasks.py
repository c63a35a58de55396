"""The 24 mini-batch training tasks on which `ell_adam` was designed."""

import itertools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm
from scipy.special import xlogy
from sklearn import datasets

from examples.common import doctor_visits, poisson_loss

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Task(NamedTuple):
    """`init(key)` draws a start, and `loss(params, batch, key)` is a mean over rows."""

    name: str
    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any, jax.Array], jax.Array]
    data: Any
    batch_size: int
    steps: int
    draws: int = 1  # The keys over which the final loss is averaged.
    floor: float = 0.0  # A lower bound on the loss, which MoMo-Adam asks for.


def dense(key: jax.Array, *widths: int) -> list[tuple[jax.Array, jax.Array]]:
    """Layers with LeCun's normal weights and zero biases."""
    keys = jax.random.split(key, len(widths) - 1)
    return [
        (jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n))
        for key, (m, n) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def forward(layers: Any, x: jax.Array, activation: Any = jnp.tanh) -> jax.Array:
    for w, b in layers[:-1]:
        x = activation(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def penalty(layers: Any) -> jax.Array:
    return sum(jnp.sum(w**2) for w, _ in layers)


def standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / x.std(0)


def raw_visits() -> tuple[np.ndarray, np.ndarray]:
    data = sm.datasets.randhie.load_pandas()
    return sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy(float)


def digits() -> tuple[np.ndarray, np.ndarray]:
    images, labels = datasets.load_digits(return_X_y=True)
    return images / 16, labels


def text(length: int, rows: int) -> tuple[np.ndarray, int]:
    """Passages of Python's help, spread evenly over it, and the size of their alphabet."""
    characters = np.array(list(" ".join(" ".join(topics.values()).lower().split())))
    starts = np.linspace(0, len(characters) - length - 1, rows).astype(int)
    passages = characters[starts[:, None] + np.arange(length + 1)]
    alphabet, codes = np.unique(passages, return_inverse=True)
    return codes.reshape(passages.shape), len(alphabet)


def poisson_floor(counts: np.ndarray) -> float:
    """The loss of a model that predicts every count exactly."""
    return float(np.mean(counts - xlogy(counts, counts)))


def poisson(name: str, init: Callable[[jax.Array], jax.Array], data: Any) -> Task:
    loss = lambda beta, batch, _: poisson_loss(beta, batch)
    return Task(name, init, loss, data, 64, 2000, floor=poisson_floor(data[1]))


def poisson_network() -> Task:
    def loss(layers: Any, batch: Any, _: jax.Array) -> jax.Array:
        log_rate = forward(layers, batch[0], jax.nn.relu)[:, 0]
        return jnp.mean(jnp.exp(log_rate) - batch[1] * log_rate)

    init, data = lambda key: dense(key, 10, 32, 32, 1), raw_visits()
    return Task("Poisson network", init, loss, data, 64, 2000, floor=poisson_floor(data[1]))


def classifier() -> Task:
    def loss(layers: Any, batch: Any, _: jax.Array) -> jax.Array:
        fit = cross_entropy(forward(layers, batch[0]), batch[1]).mean()
        return fit + 1e-4 * penalty(layers)

    return Task("classifier", lambda key: dense(key, 64, 32, 10), loss, digits(), 64, 1000)


def mean_and_spread() -> Task:
    def loss(layers: Any, batch: Any, _: jax.Array) -> jax.Array:
        mean, log_sd = forward(layers, batch[0]).T
        residual = (batch[1] - mean) * jnp.exp(-log_sd)
        return jnp.mean(residual**2 / 2 + log_sd) + 1e-3 * penalty(layers)

    x, y = datasets.load_diabetes(return_X_y=True)
    init = lambda key: dense(key, 10, 16, 2)
    return Task("mean and spread", init, loss, (standardised(x), y / 30), 32, 2000)


def divergence(mean: jax.Array, log_sd: jax.Array) -> jax.Array:
    """Kullback and Leibler's, from a diagonal normal to the standard one."""
    return jnp.sum((mean**2 + jnp.exp(2 * log_sd) - 1) / 2 - log_sd, axis=-1)


def variational_poisson() -> Task:
    data = doctor_visits()

    def init(key: jax.Array) -> Any:
        return jax.random.uniform(key, (10,), minval=-2, maxval=2), jnp.full(
            10, np.log(0.1)
        )

    def loss(params: Any, batch: Any, key: jax.Array) -> jax.Array:
        mean, log_sd = params
        beta = mean + jnp.exp(log_sd) * jax.random.normal(key, mean.shape)
        return len(data[1]) * poisson_loss(beta, batch) + divergence(mean, log_sd)

    floor = len(data[1]) * poisson_floor(data[1])
    return Task("variational Poisson", init, loss, data, 256, 3000, draws=64, floor=floor)


def autoencoder() -> Task:
    def init(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        return dense(first, 64, 32, 8), dense(second, 4, 32, 64)

    def loss(params: Any, pixels: jax.Array, key: jax.Array) -> jax.Array:
        mean, log_sd = jnp.split(forward(params[0], pixels), 2, axis=1)
        code = mean + jnp.exp(log_sd) * jax.random.normal(key, mean.shape)
        misfit = optax.sigmoid_binary_cross_entropy(forward(params[1], code), pixels)
        return jnp.mean(misfit.sum(axis=1) + divergence(mean, log_sd))

    return Task("VAE", init, loss, 1.0 * (digits()[0] > 0.5), 32, 2000, draws=4)


def phase_retrieval() -> Task:
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1000, 50))
    y = (a @ rng.normal(size=50) / 50**0.5) ** 2 + rng.normal(size=1000)
    loss = lambda x, batch, _: jnp.mean(((batch[0] @ x) ** 2 - batch[1]) ** 2)
    init = lambda key: 5 * jax.random.normal(key, (50,))
    return Task("phase retrieval", init, loss, (a, y), 32, 2000)


def character_rnn() -> Task:
    passages, letters = text(16, 8000)

    def init(key: jax.Array) -> Any:
        shapes = (letters, 32), (32, 32), (32, letters)
        return [
            dense(k, *s)[0] for k, s in zip(jax.random.split(key, 3), shapes, strict=True)
        ]

    def loss(params: Any, batch: jax.Array, _: jax.Array) -> jax.Array:
        (embedding, _), recurrence, output = params
        cell = lambda h, x: (jnp.tanh(forward([recurrence], h) + x),) * 2
        _, hidden = jax.lax.scan(cell, jnp.zeros((len(batch), 32)), embedding[batch.T[:-1]])
        return cross_entropy(forward([output], hidden), batch.T[1:]).mean()

    return Task("character RNN", init, loss, passages, 16, 1000)


def squared_error(layers: Any, batch: Any, activation: Any) -> jax.Array:
    return jnp.mean((forward(layers, batch[0], activation)[:, 0] - batch[1]) ** 2)


def wave() -> Task:
    x = np.linspace(-3, 3, 1000)[:, None]
    loss = lambda layers, batch, _: squared_error(layers, batch, jnp.tanh)
    init = lambda key: dense(key, 1, 24, 24, 1)
    return Task("noiseless wave", init, loss, (x, np.sin(3 * x[:, 0])), 128, 2000)


def factorisation() -> Task:
    rng = np.random.default_rng(0)
    i, j = rng.integers(100, size=(2, 4000))
    u, v = rng.normal(size=(2, 100, 4))
    ratings = np.sum(u[i] * v[j], axis=1) + 0.3 * rng.normal(size=4000)

    def loss(factors: jax.Array, batch: Any, _: jax.Array) -> jax.Array:
        guess = jnp.sum(factors[0, batch[0]] * factors[1, batch[1]], axis=1)
        return jnp.mean((guess - batch[2]) ** 2)

    init = lambda key: 0.1 * jax.random.normal(key, (2, 100, 4))
    return Task("matrix completion", init, loss, (i, j, ratings), 32, 2000)


def median_regression() -> Task:
    x, y = datasets.load_diabetes(return_X_y=True)
    loss = lambda beta, batch, _: jnp.mean(jnp.abs(batch[0] @ beta - batch[1]))
    data = sm.add_constant(standardised(x)), y
    return Task("median regression", lambda _: jnp.zeros(11), loss, data, 16, 2000)


def least_squares() -> Task:
    rng = np.random.default_rng(0)
    a = rng.normal(size=(2000, 400))
    y = a @ rng.normal(size=400) / 20 + 0.3 * rng.normal(size=2000)
    loss = lambda x, batch, _: jnp.mean((batch[0] @ x - batch[1]) ** 2)
    return Task("wide least squares", lambda _: jnp.zeros(400), loss, (a, y), 32, 2000)


def rare_events(batch_size: int) -> Task:
    """Logistic regression in which about one row in 200 is positive."""
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(20_000, 4)))
    y = 1.0 * (rng.logistic(size=20_000) < x @ [-6, 1, -0.5, 0, 0])
    misfit = optax.sigmoid_binary_cross_entropy
    loss = lambda beta, batch, _: 100 * misfit(batch[0] @ beta, batch[1]).mean()
    name = f"rare events, batches of {batch_size}"
    return Task(name, lambda _: jnp.zeros(5), loss, (x, y), batch_size, 4000)


def transformer(
    name: str, rows: np.ndarray, letters: int, width: int, depth: int, batch_size: int
) -> Task:
    """Causal pre-norm blocks with two heads, which predict each next token."""
    length = rows.shape[1] - 1

    def init(key: jax.Array) -> Any:
        keys = iter(jax.random.split(key, 3 * depth + 3))
        table = lambda rows: 0.1 * jax.random.normal(next(keys), (rows, width))
        shapes = (width, 3 * width), (width, width), (width, 2 * width, width)
        blocks = [[dense(next(keys), *shape) for shape in shapes] for _ in range(depth)]
        return table(letters), table(length), blocks, dense(next(keys), width, letters)

    def loss(params: Any, batch: jax.Array, _: jax.Array) -> jax.Array:
        embedding, positions, blocks, output = params
        norm, h = jax.nn.standardize, embedding[batch[:, :-1]] + positions
        for project, mix, perceptron in blocks:
            heads = forward(project, norm(h)).reshape(-1, length, 6, width // 2)
            heads = jnp.split(heads, 3, axis=2)
            attended = jax.nn.dot_product_attention(*heads, is_causal=True)
            h += forward(mix, attended.reshape(h.shape))
            h += forward(perceptron, norm(h), jax.nn.gelu)
        return cross_entropy(forward(output, norm(h)), batch[:, 1:]).mean()

    return Task(name, init, loss, rows, batch_size, 1000)


def regression_network() -> Task:
    data = datasets.make_friedman1(2000, noise=1.0, random_state=0)
    loss = lambda layers, batch, _: squared_error(layers, batch, jax.nn.relu)
    init = lambda key: dense(key, 10, 32, 32, 1)
    return Task("ReLU regression network", init, loss, data, 32, 2000)


def convolutional_network() -> Task:
    """Two 3 × 3 convolutions of stride 2 on `digits`, with dropout."""

    def init(key: jax.Array) -> Any:
        shapes = (9, 8), (72, 16), (64, 10)
        return [dense(k, *s) for k, s in zip(jax.random.split(key, 3), shapes, strict=True)]

    def loss(params: Any, batch: Any, key: jax.Array) -> jax.Array:
        h = batch[0].reshape(-1, 8, 8, 1)
        for layer in params[:2]:
            n, h = h.shape[1], jnp.pad(h, ((0, 0), (1, 0), (1, 0), (0, 0)))
            shifts = [h[:, i : i + n : 2, j : j + n : 2] for i, j in np.ndindex(3, 3)]
            h = jax.nn.relu(forward(layer, jnp.concatenate(shifts, axis=-1)))
        h = h.reshape(-1, 64)
        h = jnp.where(jax.random.bernoulli(key, 0.8, h.shape), h / 0.8, 0)
        return cross_entropy(forward(params[2], h), batch[1]).mean()

    return Task("convolutional network", init, loss, digits(), 32, 1000, draws=16)


def mixture() -> Task:
    """Five Gaussians with diagonal covariances, by maximum likelihood, on `wine`."""

    def init(key: jax.Array) -> Any:
        return jnp.zeros(5), jax.random.normal(key, (5, 13)), jnp.zeros((5, 13))

    def loss(params: Any, rows: jax.Array, _: jax.Array) -> jax.Array:
        logits, means, log_sds = params
        sds = 0.1 + jnp.exp(log_sds)  # The likelihood is unbounded without a floor.
        each = jax.scipy.stats.norm.logpdf(rows[:, None], means, sds).sum(axis=2)
        return -jax.nn.logsumexp(each + jax.nn.log_softmax(logits), axis=1).mean()

    rows = standardised(datasets.load_wine().data)
    return Task("Gaussian mixture", init, loss, rows, 32, 2000)


def sorting_transformer() -> Task:
    """Reads five digits, then writes them in order."""
    unsorted = np.random.default_rng(0).integers(10, size=(4000, 5))
    rows = np.hstack([unsorted, np.sort(unsorted)])
    return transformer("sorting transformer", rows, 10, 16, 1, 16)


def macro_network() -> Task:
    """A deep GELU network that fits US unemployment from the other quarterly series."""
    table = sm.datasets.macrodata.load_pandas().data
    data = standardised(table.drop(columns="unemp").to_numpy()), table["unemp"].to_numpy()

    def loss(layers: Any, batch: Any, _: jax.Array) -> jax.Array:
        return squared_error(layers, batch, jax.nn.gelu) + 1e-3 * penalty(layers)

    init = lambda key: dense(key, 13, 16, 16, 16, 1)
    return Task("GELU regression network", init, loss, data, 16, 2000)


def survival() -> Task:
    """Weibull regression with a learned shape, on Stanford's censored heart transplants."""
    table = sm.datasets.heart.load_pandas().data
    data = tuple(table[name].to_numpy() for name in ("age", "survival", "censors"))

    def loss(params: jax.Array, batch: Any, _: jax.Array) -> jax.Array:
        age, days, died = batch
        z = jnp.exp(params[0]) * (jnp.log(days) - params[1] - params[2] * age)
        return jnp.mean(jnp.exp(z) - died * (params[0] + z))

    return Task("Weibull survival", lambda _: jnp.zeros(3), loss, data, 16, 2000)


def flow() -> Task:
    """Four affine coupling layers, by maximum likelihood, on two moons."""

    def init(key: jax.Array) -> Any:
        return [dense(k, 1, 16, 2) for k in jax.random.split(key, 4)]

    def loss(couplings: Any, rows: jax.Array, _: jax.Array) -> jax.Array:
        (a, b), log_volume = rows.T, 0.0
        for layers in couplings:
            shift, log_scale = forward(layers, a[:, None]).T
            a, b, log_volume = b * jnp.exp(log_scale) + shift, a, log_volume + log_scale
        return jnp.mean((a**2 + b**2) / 2 - log_volume)

    rows = standardised(datasets.make_moons(2000, noise=0.1, random_state=0)[0])
    return Task("normalising flow", init, loss, rows, 64, 2000, floor=-2.0)


def design_tasks() -> list[Task]:
    near_zero = lambda key: 0.3 * jax.random.normal(key, (10,))
    return [
        poisson("Poisson", lambda _: jnp.zeros(10), doctor_visits()),
        poisson("Poisson, far start", lambda _: jnp.full(10, 2.0), doctor_visits()),
        poisson("Poisson, raw features", near_zero, raw_visits()),
        variational_poisson(),
        phase_retrieval(),
        factorisation(),
        median_regression(),
        least_squares(),
        rare_events(16),
        rare_events(1),
        mixture(),
        survival(),
        poisson_network(),
        classifier(),
        mean_and_spread(),
        autoencoder(),
        character_rnn(),
        wave(),
        transformer("character transformer", *text(16, 8000), 32, 2, 8),
        regression_network(),
        convolutional_network(),
        sorting_transformer(),
        macro_network(),
        flow(),
    ]

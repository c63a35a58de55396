"""Networks with no normalisation, whose outputs and gradients start out huge."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from benchmarks.tasks import Task, dense, forward, squared_error, standardised


def summed_messages() -> Task:
    """Three rounds of messages, summed over neighbours, predict a graph's connectivity."""
    rng, nodes = np.random.default_rng(1), 10
    draws = rng.random((2000, nodes, nodes))
    edges = np.triu(draws < rng.uniform(0.2, 0.7, (2000, 1, 1)), 1)
    adjacency = 1.0 * (edges + edges.mT)
    laplacian = np.eye(nodes) * adjacency.sum(axis=1, keepdims=True) - adjacency
    data = adjacency, np.linalg.eigvalsh(laplacian)[:, 1]

    def init(key: jax.Array) -> Any:
        shapes = (16, 16, 1), (2, 16, 16), (32, 16, 16), (32, 16, 16)
        return [dense(k, *s) for k, s in zip(jax.random.split(key, 4), shapes, strict=True)]

    def loss(params: Any, batch: Any, _: jax.Array) -> jax.Array:
        (readout, *rounds), (graphs, connectivity) = params, batch
        h = jnp.ones((len(graphs), nodes, 1))
        for layers in rounds:
            h = forward(layers, jnp.concatenate([h, graphs @ h], axis=2), jax.nn.relu)
        return squared_error(readout, (h.mean(axis=1), connectivity), jax.nn.relu)

    return Task("summed messages", init, loss, data, 32, 1500)


def averaged_messages() -> Task:
    """The same with messages over the mean degree, so that outputs start near 1."""
    task = summed_messages()
    graphs, connectivity = task.data
    data = graphs / graphs.sum(axis=2).mean(), connectivity
    return task._replace(name="averaged messages", data=data)


def residual_network() -> Task:
    """Twelve residual blocks, each of which amplifies its input, on Friedman's function."""
    x, y = datasets.make_friedman1(2000, noise=1.0, random_state=1)

    def init(key: jax.Array) -> Any:
        first, blocks, last = jax.random.split(key, 3)
        blocks = jax.vmap(lambda k: dense(k, 16, 16, 16))(jax.random.split(blocks, 12))
        he = jax.tree.map(lambda w: 2**0.5 * w, blocks)
        return dense(first, 10, 16), he, dense(last, 16, 1)

    def loss(params: Any, batch: Any, _: jax.Array) -> jax.Array:
        first, blocks, last = params
        block = lambda h, layers: (h + forward(layers, h, jax.nn.relu), None)
        h, _ = jax.lax.scan(block, forward(first, batch[0]), blocks)
        return squared_error(last, (h, batch[1]), None)

    data = standardised(x), standardised(y)
    return Task("deep residual network", init, loss, data, 32, 1500)


def amplifying_rnn() -> Task:
    """A ReLU recurrence, with a gain above 1 at first, adds two marked numbers of 16."""
    rng = np.random.default_rng(0)
    numbers = rng.random((2000, 16))
    marks = rng.permuted(np.tile(np.arange(16) < 2, (2000, 1)), axis=1)
    data = np.stack([numbers, marks], axis=2), np.sum(numbers * marks, axis=1)

    def init(key: jax.Array) -> Any:
        first, second, third = jax.random.split(key, 3)
        recurrence = 2 * jax.random.normal(second, (24, 24)) / 24**0.5
        return dense(first, 2, 24), recurrence, dense(third, 24, 1)

    def loss(params: Any, batch: Any, _: jax.Array) -> jax.Array:
        embedding, recurrence, output = params
        inputs = forward(embedding, batch[0].swapaxes(0, 1))
        cell = lambda h, x: (jax.nn.relu(h @ recurrence + x), None)
        h, _ = jax.lax.scan(cell, jnp.zeros_like(inputs[0]), inputs)
        return squared_error(output, (h, batch[1]), None)

    return Task("amplifying RNN", init, loss, data, 32, 1500)


def steep_tasks() -> list[Task]:
    return [summed_messages(), averaged_messages(), residual_network(), amplifying_rnn()]

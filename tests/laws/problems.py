"""Seeded problems whose endings are known in closed form. All of one shape, so that they
share their compiled programs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import optax_ell as oe

SIZE = 4
KINDS = "isolated", "flat", "unused", "active", "root", "corner", "saddle", "runs off"
BOUNDED = "active", "root", "corner"


class Problem(NamedTuple):
    """Σ weightᵢ·(e^zᵢ − pullᵢ·zᵢ) with z = rows·(x − target), and terms at the bounds."""

    rows: Any
    weights: Any
    pull: Any
    target: Any
    push: Any  # Times x₀.
    root: Any  # Times √x₀·(2 + tanh x₁).
    cross: Any  # Times x₀·x₁.
    lower: Any
    start: Any


def loss(x, p):
    x = jnp.where(p.rows.any(axis=0), x, 0)  # An unused entry is never read.
    z = p.rows @ (x - p.target)
    bowl = p.weights @ (jnp.exp(z) - p.pull * z)
    root = p.root * jnp.sqrt(jnp.where(p.root > 0, x[0], 1)) * (2 + jnp.tanh(x[1]))
    return bowl + p.push * x[0] + root + p.cross * x[0] * x[1]


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def draw(seed):
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    rows = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    weights, target = 10 ** rng.uniform(-1, 1, SIZE), rng.uniform(1, 3, SIZE)
    pull, lower = np.ones(SIZE), np.full(SIZE, -np.inf)
    start, (push, root, cross) = target + rng.uniform(0.2, 0.8, SIZE), np.zeros(3)
    alone = {"unused": 1, "saddle": 1, "runs off": 1, "corner": 2}.get(kind, 0)
    if alone:  # The first entries get rows of their own.
        rows = np.eye(SIZE)
        rows[alone:, alone:] = np.linalg.qr(rng.normal(size=(SIZE - alone,) * 2))[0]
    if kind in ("flat", "unused"):
        weights[0] = rows[0] = 0
    if kind in ("active", "root"):
        target[0] = lower[0] = 0
        start[0] = rng.uniform(0.01, 0.1)
        push, root = (3, 0) if kind == "active" else (0, 9)
    if kind == "corner":  # The Hessian is indefinite, and the slope is exactly 0.
        target[:2] = lower[:2] = start[:2] = 0
        cross = 3 * weights[:2].max()
    if kind == "saddle":
        weights[0], start[0] = -weights[0], target[0]
    if kind == "runs off":
        pull[0] = 0
    fields = rows, weights, pull, target, push, root, cross, lower, start
    return Problem(*(np.asarray(x, "float32") for x in fields))


class Ending(NamedTuple):
    params: Any
    status: Any
    flat: Any
    derivative: Any  # Of the parameters in `target`. None if it wasn't taken.


def check(seed, ending):
    p, kind = draw(seed), kind_of(seed)
    said = f"seed {seed}, {kind}"
    fails = kind in ("saddle", "runs off")
    assert ending.status == (oe.Status.STALLED if fails else oe.Status.CONVERGED), said
    assert ending.flat == (kind in ("flat", "unused")), said
    matters = (p.weights > 0) & (p.pull > 0)
    z = p.rows @ (np.asarray(ending.params) - p.target)
    np.testing.assert_allclose(z[matters], 0, atol=2e-3, err_msg=said)
    if kind in BOUNDED:
        assert ending.params[0] == 0, said
    if ending.derivative is None or kind == "corner":  # A corner has only one-sided ones.
        return
    if fails:
        assert np.isnan(ending.derivative).all(), said
        return
    rows, free = p.rows.astype(float), p.lower == -np.inf
    hessian, exact = rows.T * p.weights[None] @ rows, np.zeros((SIZE, SIZE))
    exact[free] = np.linalg.pinv(hessian[free][:, free], rcond=1e-6) @ hessian[free]
    np.testing.assert_allclose(ending.derivative, exact, atol=1e-2, err_msg=said)

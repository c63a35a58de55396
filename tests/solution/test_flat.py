"""A flat minimum whose symmetry the check can confirm stays a success."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import optax_ell as oe
from tests.helpers import mixture

LANES = 16


def softmax(w, x):
    labels = np.arange(len(x)) % 3
    return optax.softmax_cross_entropy_with_integer_labels(x @ w, labels).mean()


def transport(u, costs):
    return jnp.exp(u[0][:, None] + u[1][None] - costs**2).sum() - u.sum() / len(costs)


def collinear(w, x):
    return jnp.sum((jnp.c_[x[:, 1:], x[:, 1:].sum(1)] @ w - x[:, 0]) ** 2)


def two_clusters(z, y):
    return mixture(z / 4 + np.float32([0, 0, -2, 2, 0, 0]), y + np.repeat([-2, 2], 100))


def rayleigh(x, m):
    return x @ (m + m.T) @ x / (x @ x)


# The loss, the shapes of its start and its data, and the share of successes.
PROBLEMS = {
    "softmax regression": (softmax, (3, 3), (99, 3), 1),
    "entropic transport": (transport, (2, 5), (5, 5), 1),
    "collinear": (collinear, (4,), (30, 4), 1),
    "underdetermined": (lambda w, x: jnp.sum((x @ w - 1) ** 2), (6,), (3, 6), 1),
    "factorization": (
        lambda w, u: jnp.sum((w[0] @ w[1].T - u[0] @ u[1].T) ** 2),
        (2, 5, 2),
        (2, 5, 2),
        1,
    ),
    "Rayleigh quotient": (rayleigh, (5,), (5, 5), 0.5),
    "quartic": (lambda x, a: (x - a) ** 4, (), (), 1),
    "mixture": (two_clusters, (6,), (200,), 0.9),
    "never read": (lambda x, a: jnp.cosh(x[0] - a), (3,), (), 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_it_succeeds(name):
    loss, *shapes, share = PROBLEMS[name]
    rng = np.random.default_rng(0)
    starts, data = (np.float32(rng.normal(size=(LANES, *shape))) for shape in shapes)
    result = jax.vmap(lambda x, data: oe.minimize(loss, x, args=(data,)))(starts, data)
    assert result.success.mean() >= share
    assert name == "quartic" or result.flat[result.success].all()
    if loss is rayleigh:
        least = np.float32([scipy.linalg.eigvalsh(m + m.T)[0] for m in data])
        np.testing.assert_allclose(result.value, least, rtol=1e-5)


def test_an_undetermined_run_is_drawn_and_exported_as_a_stalled_one():
    read = lambda x: jnp.cosh(x[0] - 1) + 0 * x[1]  # No probe tells this from a plateau.
    study = oe.sweep(lambda k: oe.minimize(read, k * jnp.ones(2)), {"k": [2, 3]})
    assert np.all(study.result.status == oe.Status.UNDETERMINED) and study.result.flat.all()
    for words in (
        "No way down",
        "may be a minimum",
        "params[1]",
        "float64",
        "another start",
    ):
        assert words in study.result.message
    data = study.to_xarray()
    assert np.isinf(data.num_steps).all() and np.allclose(data.value, 1)
    with pytest.raises(ValueError, match="No cell"):
        study.best()

"""The race's problems. Build them with float64 enabled."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import statsmodels.api as sm
from sklearn import datasets

Loss = Callable[[jax.Array], jax.Array]


class Problem(NamedTuple):
    name: str
    fun: Loss
    start: np.ndarray
    minimum: float

    @property
    def target(self) -> float:
        return self.minimum + 1e-6 * max(1, abs(self.minimum))


def solved(name: str, fun: Loss, start: np.ndarray) -> Problem:
    """Finds f* with SciPy's trust-region Newton method, from 0."""
    value = jax.jit(lambda x: jnp.nan_to_num(fun(x), nan=np.inf, posinf=np.inf))
    hessian = jax.jit(lambda x: jnp.nan_to_num(jax.hessian(fun)(x)))
    grad = jax.jit(jax.grad(fun))
    x = scipy.optimize.minimize(
        value,
        np.zeros_like(start),
        jac=grad,
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-10},
    ).x
    if grad(x) @ np.linalg.solve(hessian(x), grad(x)) > 1e-10:
        raise RuntimeError(f"The reference solver did not converge on {name}.")
    return Problem(name, fun, start, float(value(x)))


def design(features: np.ndarray) -> np.ndarray:
    """Standardises the features that vary, and puts an intercept first."""
    features = np.asarray(features, float)
    features = features[:, features.std(0) > 0]
    return np.c_[np.ones(len(features)), (features - features.mean(0)) / features.std(0)]


def poisson(name: str, features: np.ndarray, y: np.ndarray, start: float) -> Problem:
    x, y = design(features), np.asarray(y, float)
    fun = lambda beta: jnp.mean(jnp.exp(x @ beta) - y * (x @ beta))
    return solved(name, fun, np.full(x.shape[1], float(start)))


def margin(
    name: str, loss: Loss, features: np.ndarray, labels: np.ndarray, start: float
) -> Problem:
    x = design(features) * np.where(labels, 1, -1)[:, None]
    fun = lambda beta: jnp.mean(loss(-(x @ beta))) + 5e-4 * beta @ beta
    return solved(name, fun, np.full(x.shape[1], float(start)))


def precision(name: str, features: np.ndarray, start: float) -> Problem:
    s = np.corrcoef(features, rowvar=False)
    log_det = lambda theta: 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(theta))).sum()
    fun = lambda theta: jnp.sum(s * theta) - log_det(theta)
    return Problem(name, fun, start * np.eye(len(s)), len(s) + np.linalg.slogdet(s)[1])


def centre(name: str, shape: tuple[int, int], slack: float, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=shape), rng.uniform(0.1, 1.1, shape[0])
    b[:5] = slack
    return solved(name, lambda x: -jnp.log(b - a @ x).sum(), np.zeros(shape[1]))


def residual(
    name: str, loss: Loss, features: np.ndarray, y: np.ndarray, start: float
) -> Problem:
    x, y = design(features), np.asarray(y, float)
    fun = lambda beta: jnp.mean(loss(x @ beta - y))
    return solved(name, fun, np.full(x.shape[1], float(start)))


def rosenbrock(name: str, start: list[float]) -> Problem:
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return Problem(name, fun, np.array(start, float), 0.0)


def transport(name: str, size: int, start: float) -> Problem:
    rng = np.random.default_rng(0)
    cost = (rng.random((size, 1)) - rng.random(size)) ** 2 / 0.02
    a, b = rng.dirichlet(np.full(size, 3.0), 2)

    def fun(x: jax.Array) -> jax.Array:
        u, v = x[:size], jnp.append(x[size:], 0)  # Pinned, so the optimum is unique.
        return jnp.exp(u[:, None] + v[None] - cost).sum() - a @ u - b @ v

    return solved(name, fun, np.full(2 * size - 1, float(start)))


def main_problems() -> Iterator[Problem]:
    """The eight problems on which `ell_lbfgs` and `adaptive_ell_gd` were designed."""
    visits = sm.datasets.randhie.load_pandas()
    cancer = datasets.load_breast_cancer(return_X_y=True)
    x, y = datasets.load_diabetes(return_X_y=True)
    yield poisson("Poisson", visits.exog[::5], visits.endog[::5], 0)
    yield poisson("Poisson, far start", visits.exog[::5], visits.endog[::5], 2)
    yield margin("logistic", jax.nn.softplus, *cancer, 0)
    yield margin("exponential loss", jnp.exp, *cancer, 0.5)
    yield precision("precision matrix", datasets.load_wine().data, 1e-4)
    yield centre("analytic centre", (200, 50), 1e-6, seed=0)
    yield residual("quartic regression", lambda r: r**4, x, y / 100, 10)
    yield rosenbrock("Rosenbrock", [-12, 10])


def held_out_problems() -> Iterator[Problem]:
    """Problems of the same kinds that played no part in their design."""
    executions = sm.datasets.cpunish.load_pandas()
    votes = sm.datasets.anes96.load_pandas().data
    loss = sm.datasets.stackloss.load_pandas()
    digits, labels = datasets.load_digits(return_X_y=True)
    yield poisson("Poisson, `cpunish`", executions.exog, executions.endog, 4)
    yield margin("logistic, `digits`", jax.nn.softplus, digits, labels % 2, 1)
    yield margin(
        "exponential, `anes96`", jnp.exp, votes.drop(columns="vote"), votes.vote, 2
    )
    yield precision("precision, `iris`", datasets.load_iris().data, 100)
    yield centre("centre, 120 × 20", (120, 20), 1e-9, seed=1)
    yield residual("sextic, `stackloss`", lambda r: r**6, loss.exog, loss.endog / 5, -20)
    yield transport("entropic transport", 30, 5)
    yield rosenbrock("Rosenbrock, 10-D", [3, -2] * 5)

"""Evaluations that `ell_gd` and `ell_agd` need, and what an `ell_agd` step costs."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm
from sklearn import datasets

import optax_ell as oe
from benchmarks.measure import table
from benchmarks.problems import Problem, design, margin, precision
from examples import common

CAP = 1_000_000


def correlations(name: str, features: np.ndarray, start: float) -> tuple[Problem, Any]:
    largest = np.linalg.norm(np.corrcoef(features, rowvar=False), 2)
    return precision(name, features, start), lambda s: (largest + s) ** 2


def counts(name: str, data: common.Data, start: float) -> tuple[Problem, Any]:
    x, y = data
    fun = lambda beta: common.poisson_loss(beta, data)
    minimum = float(fun(sm.Poisson(y, x).fit(disp=False).params))
    return Problem(name, fun, np.full(x.shape[1], start), minimum), common.poisson_ell(data)


def problems() -> Iterator[tuple[Problem, Any]]:
    """Each problem with its ℓ. Build them with float64 enabled."""
    barrier = Problem("barrier, from 1e-7", common.barrier, np.array(1e-7), np.log(400))
    yield barrier, oe.Power(800, 2, 2)
    fun, minimum = common.two_exponentials, 2 * np.exp(0.5)
    yield Problem("eˣ + e¹⁻ˣ, from 5", fun, np.array(5.0), minimum), oe.Affine(3.3, 1)
    yield counts("Poisson, from 0", common.doctor_visits(), 0.0)
    yield counts("Poisson, from 2", common.doctor_visits(), 2.0)
    yield correlations("`wine`, from 1e-4·I", datasets.load_wine().data, 1e-4)
    curvatures = np.geomspace(1, 1e4, 100)
    quadratic = lambda x: jnp.sum(curvatures * x**2) / 2
    yield Problem("quadratic, condition 1e4", quadratic, np.ones(100), 0), oe.Constant(1e4)

    # These played no part in the method's design.
    executions = sm.datasets.cpunish.load_pandas()
    data = design(executions.exog), executions.endog.to_numpy(float)
    yield counts("held out: Poisson, `cpunish`, from 0", data, 0.0)
    yield correlations("held out: `iris`, from 100·I", datasets.load_iris().data, 100)
    x, y = datasets.load_breast_cancer(return_X_y=True)
    logistic = margin("held out: logistic, `breast_cancer`", jax.nn.softplus, x, y, 0)
    yield logistic, oe.Constant(np.linalg.norm(design(x), 2) ** 2 / len(x) / 4 + 1e-3)


def evaluations(problem: Problem, optimizer: Any) -> int:
    """Counts updates until `certified_params`, or else `params`, meets the target.

    Each update uses up one evaluation, whether or not it rejects its trial.
    """

    def unfinished(carry: Any) -> jax.Array:
        count, params, state = carry
        point = getattr(state, "certified_params", params)
        return ~(problem.fun(point) <= problem.target) & (count < CAP)

    def step(carry: Any) -> Any:
        count, params, state = carry
        value, grad = jax.value_and_grad(problem.fun)(params)
        updates, state = optimizer.update(grad, state, params, value=value)
        return count + 1, optax.apply_updates(params, updates), state

    start = jnp.asarray(problem.start)
    count = jax.lax.while_loop(unfinished, step, (0, start, optimizer.init(start)))[0]
    if count == CAP:
        raise RuntimeError(f"No convergence on {problem.name}.")
    return int(count)


def rows() -> Iterator[list[Any]]:
    for problem, ell in problems():
        optimizers = oe.ell_gd(ell), oe.ell_agd(ell, restart=False), oe.ell_agd(ell)
        needed = [evaluations(problem, optimizer) for optimizer in optimizers]
        yield [problem.name, *(f"{n:,}" for n in needed), needed[0] / needed[-1]]


def main() -> None:
    header = ["Problem", "`ell_gd`", "`restart=False`", "`ell_agd`", "`ell_gd` / `ell_agd`"]
    with jax.enable_x64(True):
        table("Acceleration", header, rows())

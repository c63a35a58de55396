"""A thousand Poisson regressions at once, to the same accuracy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import statsmodels.api as sm

import optax_ell as oe
from benchmarks.measure import duration, ratio, table, timings
from examples.common import poisson_loss

TOLERANCES = 10.0 ** -np.arange(1, 7.5, 0.5)
CAPS = 8, 10, 12, 14, 17, 20, 30  # On steps, so that a few slow lanes hold nobody up.


def default(data: Any, *_: Any) -> jax.Array:
    return oe.minimize(poisson_loss, jnp.zeros(10), args=(data,)).params


def with_tol(data: Any, tol: Any, _: Any) -> jax.Array:
    return oe.minimize(poisson_loss, jnp.zeros(10), args=(data,), tol=tol).params


def lbfgs(data: Any, tol: Any, cap: Any) -> jax.Array:
    """A plain loop, which checks nothing but the gradient."""
    optimizer, fun = optax.lbfgs(), lambda beta: poisson_loss(beta, data)

    def step(carry: Any) -> Any:
        beta, state, value, grad, count = carry
        update, state = optimizer.update(
            grad, state, beta, value=value, grad=grad, value_fn=fun
        )
        return beta + update, state, state[-1].value, state[-1].grad, count + 1

    start = jnp.zeros(10)
    carry = start, optimizer.init(start), *jax.value_and_grad(fun)(start), 0
    unfinished = lambda carry: (jnp.linalg.norm(carry[3]) > tol) & (carry[4] < cap)
    return jax.lax.while_loop(unfinished, step, carry)[0]


def bfgs(data: Any, tol: Any, _: Any) -> jax.Array:
    solver = optx.BFGS(rtol=tol, atol=tol)
    return optx.minimise(poisson_loss, solver, jnp.zeros(10), data, throw=False).value


def loosest(run: Callable[..., jax.Array], accurate: Callable[[Any], bool]) -> Any:
    """The loosest tolerance and then the lowest cap that are accurate, or else the last."""
    tol = next((t for t in TOLERANCES if accurate(run(t, CAPS[-1]))), TOLERANCES[-1])
    return tol, next((cap for cap in CAPS if accurate(run(tol, cap))), CAPS[-1])


def main() -> None:
    rng = np.random.default_rng(0)
    x = np.concatenate([np.ones((1000, 500, 1)), rng.normal(size=(1000, 500, 9))], axis=2)
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.2, (1000, 10, 1))))[..., 0]
    loop = lambda: [
        sm.Poisson(b, a).fit(disp=False).params for a, b in zip(x, y, strict=True)
    ]
    exact, data = np.array(loop()), (jnp.asarray(x), jnp.asarray(y, float))
    error = lambda betas: np.abs(np.asarray(betas) - exact).max()
    fits = {
        "`minimize(f, x0)`": default,
        "the same with a `tol`": with_tol,
        "`optax.lbfgs`": lbfgs,
        "Optimistix's BFGS": bfgs,
    }
    runs = {
        n: partial(jax.jit(jax.vmap(f, (0, None, None))), data) for n, f in fits.items()
    }
    first = next(iter(runs))
    # About what the default call delivers, and a fortieth of a standard error.
    for accuracy in (3e-5, 1e-3):
        accurate = lambda betas, accuracy=accuracy: error(betas) <= accuracy
        calls = {name: partial(run, *loosest(run, accurate)) for name, run in runs.items()}
        times = timings(calls | {"a loop over statsmodels": loop}, rounds=5)
        errors = [f"{error(call()):.0e}" for call in calls.values()] + [""]
        rows = (
            [name, duration(times[name]), ratio(times, name, first), worst]
            for name, worst in zip(times, errors, strict=True)
        )
        title = f"1,000 Poisson fits, every coefficient to {accuracy:g}"
        table(title, ["", "Time", "Ratio", "Largest error"], rows)

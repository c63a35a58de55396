"""Time to the answer: the wall time of a bare `minimize`, compiling included.

Each time is taken in a fresh process, so no cache survives. A peer stops as soon as it
comes near the value that `minimize` reached. `report("one leaf")` runs one row.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.integrate
import scipy.optimize
from threadpoolctl import threadpool_limits

import optax_ell as oe
from benchmarks.measure import duration, ratio, table

NEAR = 1e-6  # As a share of max(1, |f|).
Loss = Callable[..., jax.Array]
Draw = Callable[[np.random.Generator], tuple[Any, tuple[np.ndarray, ...]]]  # Start, data.
Model = Callable[[], tuple[Loss, Draw]]
Solver = Callable[[Loss, Any, Any, float], tuple[float, int]]  # The value and the steps.


def poisson() -> tuple[Loss, Draw]:
    """A Poisson regression of 500 rows and 10 features."""

    def loss(beta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        log_rate = x @ beta
        return jnp.mean(jnp.exp(log_rate) - y * log_rate)

    def draw(rng: np.random.Generator) -> Any:
        x = np.c_[np.ones(500), rng.normal(size=(500, 9))]
        return rng.normal(0, 0.1, 10), (x, rng.poisson(np.exp(x @ rng.normal(0, 0.2, 10))))

    return loss, draw


def hierarchy() -> tuple[Loss, Draw]:
    """A logistic regression on 30 factors of 2 to 7 levels, each with a normal prior."""
    levels = 2 + np.arange(30) % 6

    def loss(effects: list[jax.Array], codes: jax.Array, y: jax.Array) -> jax.Array:
        logit = sum(e[c.astype(int)] for e, c in zip(effects, codes, strict=True))
        prior = 2 * sum(e @ e for e in effects)
        return (jnp.sum(jax.nn.softplus(logit) - y * logit) + prior) / y.size

    def draw(rng: np.random.Generator) -> Any:
        codes = rng.integers(levels[:, None], size=(30, 1000))
        logit = sum(rng.normal(0, 0.5, n)[c] for n, c in zip(levels, codes, strict=True))
        return [np.zeros(n) for n in levels], (codes, rng.logistic(logit) > 0)

    return loss, draw


def lotka_volterra() -> tuple[Loss, Draw]:
    """The logs of four rates, from 30 noisy counts of prey and predators."""
    import diffrax

    times, first = np.linspace(0, 8, 30), np.array([2.0, 1.0])

    def field(_: Any, u: Any, k: Any) -> list[Any]:
        return [u[0] * (k[0] - k[1] * u[1]), u[1] * (k[2] * u[0] - k[3])]

    def loss(log_rates: jax.Array, counts: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *args: jnp.stack(field(*args))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=8.0,
            dt0=0.1,
            y0=jnp.asarray(first),
            args=jnp.exp(log_rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,  # A wild trial may run out of steps; its loss is then inf.
        )
        return jnp.mean((solution.ys - counts) ** 2)

    def draw(rng: np.random.Generator) -> Any:
        rates = np.array([1.1, 0.6, 0.4, 0.9])
        path = scipy.integrate.odeint(field, first, times, (rates,), tfirst=True)
        return rng.normal(np.log(rates), 0.15), (rng.normal(path, 0.1),)

    return loss, draw


def ours(loss: Loss, start: Any, data: Any, _: float) -> tuple[float, int]:
    result = jax.block_until_ready(oe.minimize(loss, start, args=data))
    return float(result.value), int(result.num_steps)


def optax_loop(loss: Loss, start: Any, data: Any, target: float) -> tuple[float, int]:
    optimizer = optax.lbfgs()

    @jax.jit
    def init(x: Any) -> Any:  # Strong types, or the step compiles twice.
        return jax.tree.map(lambda x: x.astype(x.dtype), optimizer.init(x))

    @jax.jit
    def step(x: Any, state: Any, data: Any) -> Any:
        fun = lambda x: loss(x, *data)
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(x, update), state

    x, state, values = start, init(start), [np.inf, np.finfo(float).max]
    while target < values[-1] < values[-2]:
        x, state = step(x, state, data)
        values.append(float(state[-1].value))
    return min(values), len(values) - 2


def scipy_lbfgsb(loss: Loss, start: Any, data: Any, target: float) -> tuple[float, int]:
    both = jax.jit(jax.value_and_grad(lambda x, data: loss(x, *data)))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(x.astype(np.float32), data)
        return float(value), np.asarray(grad, float)

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    result = scipy.optimize.minimize(
        evaluate, start, jac=True, method="L-BFGS-B", callback=stop
    )
    return result.fun, result.nit


class Row(NamedTuple):
    model: Model
    peer: Solver
    calls: int  # The last is timed. Each has its own start and data.


ROWS = {
    "one leaf": Row(poisson, optax_loop, 1),
    "30 leaves": Row(hierarchy, optax_loop, 1),
    "Diffrax": Row(lotka_volterra, optax_loop, 1),
    "one leaf again": Row(poisson, scipy_lbfgsb, 2),
    "Diffrax again": Row(lotka_volterra, scipy_lbfgsb, 2),
}
PEERS = {optax_loop: "a loop over `optax.lbfgs`", scipy_lbfgsb: "L-BFGS-B, freshly jitted"}


def timed(row: Row, solve: Solver, target: float) -> tuple[float, float, int]:
    """The seconds, value and steps of the row's last call."""
    loss, draw = row.model()
    threadpool_limits(1)  # BLAS threads only slow SciPy at this size.
    jax.jit(jax.grad(jnp.sin))(1.0).block_until_ready()  # Starts the backend.
    single = lambda x: jax.device_put(np.asarray(x, np.float32))
    for seed in range(row.calls):
        start, data = jax.tree.map(single, draw(np.random.default_rng(seed)))
        began = time.perf_counter()
        value, steps = solve(loss, start, data, target)
        seconds = time.perf_counter() - began
    return seconds, value, steps


def afresh(row: Row, solve: Solver, target: float) -> tuple[float, float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, row, solve, target).result()


def measure(name: str, rounds: int) -> list[Any]:
    row, runs = ROWS[name], []
    for _ in range(rounds):
        _, value, _ = first = afresh(row, ours, -np.inf)
        runs.append([first, afresh(row, row.peer, value + NEAR * max(1, abs(value)))])
    times = dict(zip(("ours", "peer"), np.array(runs)[..., 0].T, strict=True))
    ends = (f"{value:.7g} in {steps}" for _, value, steps in runs[-1])
    factor = f"{ratio(times, 'ours', 'peer'):.3g}"
    return [name, PEERS[row.peer], *map(duration, times.values()), factor, *ends]


def report(*names: str, rounds: int = 5) -> None:
    header = ["Work", "Beside", "Time", "Peer's", "Ratio", "Value in steps", "Peer's"]
    table("Time to the answer", header, (measure(name, rounds) for name in names))


def main() -> None:
    report(*ROWS)

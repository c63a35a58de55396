"""Whether the derivative of a minimum is right to 1% or NaN, and how often it is NaN.

The default `minimize` runs in float32, on seeded problems of three parameters and one
datum a. The reference is a central difference in a, of minima that are known in closed
form or solved by NumPy, in float64. Under a symmetry it is that of a quantity that the
symmetry leaves alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optax_ell as oe
from benchmarks.measure import table


class Kind(NamedTuple):
    draw: Callable[[np.random.Generator], Any]
    loss: Callable[..., jax.Array]  # Of x, a and what was drawn.
    quantity: Callable[..., Any]  # Of x and what was drawn.
    exact: Callable[..., Any]  # The quantity at the minimum, of a and what was drawn.
    least_size: float = 0  # An error is a share of the derivative, or of this.


def regression(features: Callable[[np.random.Generator], Any], quantity: Any) -> Kind:
    def solve(a: float, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        units = np.linalg.norm(rows, axis=0)
        return np.linalg.lstsq(rows / units[None], y[0] + a * y[1], 1e-11)[0] / units

    return Kind(
        lambda rng: (features(rng), rng.normal(size=(2, 20))),
        lambda x, a, rows, y: jnp.sum((rows @ x - y[0] - a * y[1]) ** 2),
        quantity,
        lambda a, *drawn: quantity(solve(a, *drawn), *drawn),
    )


def units(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(20, 3)) * 10 ** rng.uniform(-5, 5, (1, 3))


def offsets(rng: np.random.Generator) -> np.ndarray:
    """An intercept beside a feature whose mean is up to 10,000 times its spread."""
    offset = np.array([[10 ** rng.uniform(0, 4), 0]])
    return np.c_[np.ones(20), rng.normal(size=(20, 2)) + offset]


def collinear(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(-9, 9, (20, 2)) @ np.array([[1.0, 0, 1], [0, 1, 2]])


def quartics(x: jax.Array, a: jax.Array, weight: jax.Array, ridge: jax.Array) -> jax.Array:
    return jnp.sum((x - a) ** 4 + weight * (x + a - 2) ** 4 + ridge * (x - 1) ** 2)


def quartic_minimum(a: float, weight: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """By bisection on the slope."""
    low, high = np.full(3, -9.0), np.full(3, 9.0)
    for _ in range(80):
        x = (low + high) / 2
        up = 4 * (x - a) ** 3 + 4 * weight * (x + a - 2) ** 3 + 2 * ridge * (x - 1) > 0
        low, high = np.where(up, low, x), np.where(up, x, high)
    return x


def weights_and_ridges(rng: np.random.Generator) -> Any:
    return rng.uniform(0, 9, 3), 10 ** rng.uniform(-9, 1, 3) * (rng.random(3) < 0.8)


def springs(x: jax.Array, a: jax.Array, k: jax.Array) -> jax.Array:
    bond = jnp.linalg.norm(x)
    return k[0] * (bond - a) ** 2 + k[1] * (bond - 2) ** 2


coefficients, predictions = lambda x, *_: x, lambda x, rows, _: rows[:3] @ x
KINDS = {
    "features in any units": regression(units, predictions),
    "a large offset: coefficients": regression(offsets, coefficients),
    "a large offset: predictions": regression(offsets, predictions),
    "collinear features: predictions": regression(collinear, predictions),
    # With a ridge the derivative is 0, between two centres that move at a rate of 1.
    "quartics with a fading ridge": Kind(
        weights_and_ridges, quartics, coefficients, quartic_minimum, least_size=1
    ),
    "a bond that is free to turn": Kind(
        lambda rng: (10 ** rng.uniform(-1, 1, 2),),
        springs,
        lambda x, _: jnp.linalg.norm(x)[None],
        lambda a, k: np.array([(k[0] * a + 2 * k[1]) / k.sum()]),
    ),
}


def outcomes(kind: Kind, count: int) -> dict[str, np.ndarray]:
    """For each mode, how many derivatives were right, NaN and wrong."""
    rngs = [np.random.default_rng(seed) for seed in range(count)]
    drawn = [np.float32(x) for x in zip(*map(kind.draw, rngs), strict=True)]
    starts = np.float32([rng.uniform(1.5, 3, 3) for rng in rngs])

    def solution(a: jax.Array, start: jax.Array, *drawn: jax.Array) -> jax.Array:
        return kind.quantity(oe.minimize(kind.loss, start, args=(a, *drawn)).params, *drawn)

    def difference(*drawn: np.ndarray) -> np.ndarray:
        at = lambda a: kind.exact(a, *map(np.float64, drawn))
        return (at(1 + 1e-7) - at(1 - 1e-7)) / 2e-7

    exact, counts = np.array(list(map(difference, *drawn))), {}
    allowed = 0.01 * abs(exact).max(1, keepdims=True).clip(kind.least_size)
    for name, mode in (("forward", jax.jacfwd), ("reverse", jax.jacrev)):
        found = jax.jit(jax.vmap(mode(solution)))(np.ones(count, "f"), starts, *drawn)
        wrong, nan = np.any(abs(found - exact) > allowed, 1), np.isnan(found).any(1)
        counts[name] = np.sum([~wrong & ~nan, ~wrong & nan, wrong], axis=1)
    return counts


def main() -> None:
    cells = lambda kind: (" / ".join(map(str, x)) for x in outcomes(kind, 200).values())
    rows = ([name, *cells(kind)] for name, kind in KINDS.items())
    table("Right / NaN / wrong, of 200", ["Problem", "Forward", "Reverse"], rows)

"""Seeded problems with known answers, in two halves that share no kind."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp

Array = Any  # NumPy's or JAX's.
Rng = np.random.Generator


class Instance(NamedTuple):
    start: np.ndarray
    truth: np.ndarray  # A point from which descent leads to the answer.
    data: tuple[np.ndarray, ...]


class Kind(NamedTuple):
    """A loss with instances of equal shapes. Odd instances may be a harder variant."""

    name: str
    loss: Callable[..., jax.Array]
    draw: Callable[[Rng, int], Instance]
    well_posed: bool = False  # float32 should pin down any minimum that it has.
    symmetries: int = 0  # The directions that the loss ignores at a minimum.
    rows: int = 0  # Of a sum of squares. Any other loss is in units of log-likelihood.

    def instance(self, index: int, dtype: str) -> Instance:
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), index])
        return jax.tree.map(lambda x: np.asarray(x, dtype), self.draw(rng, index))


def near(rng: Rng, values: Any, spread: float) -> np.ndarray:
    """`values`, each off by a factor of up to e^spread."""
    return np.asarray(values) * np.exp(rng.uniform(-spread, spread, np.shape(values)))


def regression(
    name: str,
    curve: Callable[[Any, Array, Array], Array],
    x: np.ndarray,
    typical: list[float],
    starts: list[list[float]],
    noises: list[float],
    well_posed: bool = False,
) -> Kind:
    """Least squares on raw scales. Instances cycle through `starts`, then `noises`."""

    def draw(rng: Rng, index: int) -> Instance:
        truth = near(rng, typical, 0.1)
        noise = noises[index // len(starts) % len(noises)]
        y = curve(np, truth, x) + noise * rng.normal(size=x.size)
        return Instance(near(rng, starts[index % len(starts)], 0.15), truth, (x, y))

    loss = lambda b, x, y: jnp.sum((curve(jnp, b, x) - y) ** 2)
    return Kind(name, loss, draw, well_posed, rows=x.size)


# Curves take NumPy or jax.numpy as `xp`, so that data is the same in both precisions.


def decays(xp: Any, b: Array, x: Array) -> Array:
    return sum(size * xp.exp(-rate * x) for size, rate in b.reshape(-1, 2))


def decays_to_a_level(xp: Any, b: Array, x: Array) -> Array:
    return b[0] + decays(xp, b[1:], x)


def saturation(xp: Any, b: Array, x: Array) -> Array:
    return b[0] * b[1] * x / (1 + b[1] * x)


def enzyme(xp: Any, b: Array, x: Array) -> Array:
    return b[0] * (x**2 + b[1] * x) / (x**2 + b[2] * x + b[3])


def two_quadratics(xp: Any, b: Array, x: Array) -> Array:
    return (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2)


def peak(xp: Any, b: Array, x: Array) -> Array:
    """b[2] is the centre's distance from 400, which keeps every draw among the data."""
    return b[0] / b[1] * xp.exp(-(((x - 400 - b[2]) / b[1]) ** 2) / 2)


def two_peaks(xp: Any, b: Array, x: Array) -> Array:
    bumps = (h * xp.exp(-(((x - c) / w) ** 2)) for h, c, w in b[2:].reshape(2, 3))
    return decays(xp, b[:2], x) + sum(bumps)


def growth(xp: Any, b: Array, x: Array) -> Array:
    return b[0] * (1 + xp.tanh(b[1] - b[2] * x)) / 2


# Gaussian processes. The parameters are the logs of length-scales, signal and noise.


def process(name: str, kernel: Callable[[Any, Array], Array], shape: Any) -> Kind:
    """In every fourth instance y ignores an input, whose length-scale may run off."""
    rows, inputs = shape

    def covariance(xp: Any, z: Array, x: Array) -> Array:
        u = x / xp.exp(z[None, :-2])
        squares = xp.sum((u[:, None] - u[None]) ** 2, -1)
        noise = (xp.exp(2 * z[-1]) + 1e-6) * xp.eye(rows)
        return xp.exp(2 * z[-2]) * kernel(xp, squares) + noise

    def loss(z: Array, x: Array, y: Array) -> jax.Array:
        root = jnp.linalg.cholesky(covariance(jnp, z, x))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(root)).sum()

    def draw(rng: Rng, index: int) -> Instance:
        x, truth = (
            rng.uniform(size=shape),
            np.log(near(rng, [0.5] * inputs + [1, 0.1], 0.4)),
        )
        truth[0] += 8 * (index % 4 == 3)
        y = np.linalg.cholesky(covariance(np, truth, x)) @ rng.normal(size=rows)
        return Instance(np.zeros(inputs + 2), truth, (x, y))

    return Kind(name, loss, draw, well_posed=True)


def squared_exponential(xp: Any, squares: Array) -> Array:
    return xp.exp(-squares / 2)


def matern(xp: Any, squares: Array) -> Array:
    r = xp.sqrt(5 * squares + 1e-12)
    return (1 + r + r**2 / 3) * xp.exp(-r)


# Mixtures. Adding a constant to every logit changes nothing.


def normal_mixture(z: Array, y: Array) -> jax.Array:
    logits, means, log_widths = z.reshape(3, 1, 2)
    each = stats.norm.logpdf(y[:, None], means, jnp.exp(log_widths))
    return -logsumexp(jax.nn.log_softmax(logits) + each, axis=1).sum()


def draw_normal_mixture(rng: Rng, index: int) -> Instance:
    share, means = rng.uniform(0.25, 0.75), near(rng, [55, 80], 0.05)
    widths, group = near(rng, [6, 6], 0.3), (rng.random(250) > share).astype(int)
    y = rng.normal(means[group], widths[group])
    width = 0.0 if index % 2 else np.log(y.std())
    start = np.r_[0, 0, np.quantile(y, [0.2, 0.8]), width, width]
    return Instance(start, np.r_[np.log([share, 1 - share]), means, np.log(widths)], (y,))


def poisson_mixture(z: Array, y: Array) -> jax.Array:
    logits, log_rates = z.reshape(2, 1, 3)
    each = y[:, None] * log_rates - jnp.exp(log_rates) - gammaln(y[:, None] + 1)
    return -logsumexp(jax.nn.log_softmax(logits) + each, axis=1).sum()


def draw_poisson_mixture(rng: Rng, index: int) -> Instance:
    shares, rates = rng.dirichlet([8, 8, 8]), near(rng, [3, 15, 45], 0.2)
    y = rng.poisson(rng.choice(rates, 300, p=shares))
    guess = [1, 2, 4] if index % 2 else 1 + np.quantile(y, [0.15, 0.5, 0.85])
    return Instance(np.r_[0, 0, 0, np.log(guess)], np.log(np.r_[shares, rates]), (y,))


# Energies of four atoms, which ignore three shifts and three rotations.


def bonds(xp: Any, z: Array) -> Array:
    i, j = np.triu_indices(4, 1)
    return xp.linalg.norm(z.reshape(4, 3)[i] - z.reshape(4, 3)[j], axis=1)


def springs(z: Array, rest: Array, stiffness: Array) -> jax.Array:
    return stiffness @ (bonds(jnp, z) - rest) ** 2


def lennard_jones(z: Array, rest: Array, depth: Array) -> jax.Array:
    ratio = (rest / bonds(jnp, z)) ** 6
    return depth @ (ratio**2 - 2 * ratio)


def draw_atoms(rng: Rng, index: int) -> Instance:
    """Odd instances lie far from the origin, where coordinates have fewer digits."""
    truth = np.eye(4, 3) + 0.1 * rng.normal(size=(4, 3)) + 30 * (index % 2)
    start = truth + 0.15 * rng.normal(size=(4, 3))
    data = bonds(np, truth), near(rng, np.full(6, 3), 1)
    return Instance(start.ravel(), truth.ravel(), data)


# Likelihoods on raw features, from zero.


def linear_model(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and four uncentred features, of sizes from 0.01 to 10,000."""
    sizes = near(rng, [0.02, 1, 40, 5000], 0.7)
    centres = sizes * rng.uniform(0, 4, 4)
    x = np.c_[np.ones(rows), rng.normal(centres, sizes, (rows, 4))]
    slopes = rng.normal(0, 0.4, 4) / sizes
    return x, np.r_[0.5 - slopes @ centres, slopes]


def poisson(b: Array, x: Array, y: Array) -> jax.Array:
    return jnp.sum(jnp.exp(x @ b) - y * (x @ b))


def draw_poisson(rng: Rng, index: int) -> Instance:
    x, b = linear_model(rng, 300)
    return Instance(np.zeros(5), b, (x, rng.poisson(np.exp(x @ b))))


def negative_binomial(z: Array, x: Array, y: Array) -> jax.Array:
    odds, size = x @ z[:-1] - z[-1], jnp.exp(z[-1])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return jnp.sum((y + size) * jax.nn.softplus(odds) - y * odds - ways)


def draw_negative_binomial(rng: Rng, index: int) -> Instance:
    (x, b), size = linear_model(rng, 400), rng.uniform(1, 3)
    y = rng.negative_binomial(size, size / (size + np.exp(x @ b)))
    return Instance(np.zeros(6), np.r_[b, np.log(size)], (x, y))


def student(z: Array, x: Array, y: Array) -> jax.Array:
    return -stats.t.logpdf(y, jnp.exp(z[-1]), x @ z[:-2], jnp.exp(z[-2])).sum()


def draw_student(rng: Rng, index: int) -> Instance:
    x, b = linear_model(rng, 300)
    y = 20 * x @ b + 5 * rng.standard_t(3, 300)
    return Instance(np.zeros(7), np.r_[20 * b, np.log([5, 3])], (x, y))


def logistic(b: Array, x: Array, signs: Array) -> jax.Array:
    return jax.nn.softplus(-signs * (x @ b)).sum()


def exponential_margin(b: Array, x: Array, signs: Array) -> jax.Array:
    return jnp.exp(-signs * (x @ b)).sum()


def draw_classes(rng: Rng, index: int) -> Instance:
    """Half of the instances have no minimum: a plane or a dummy separates the classes."""
    x, b = linear_model(rng, 200)
    dummy = rng.random(200) < 0.15
    signs = np.sign(x @ b + (index % 4 != 1) * rng.logistic(size=200))
    signs[dummy & (index % 4 == 3)] = 1
    return Instance(np.zeros(6), np.r_[b, 0], (np.c_[x, dummy], signs))


# Saddles. Even instances start where the gradient never leads off the ridge.


def double_well(z: Array, centre: Array, depth: Array) -> jax.Array:
    return depth * (z[0] ** 2 - 1) ** 2 + (1 + z[0] ** 2) * jnp.sum((z[1:] - centre) ** 2)


def draw_double_well(rng: Rng, index: int) -> Instance:
    centre, depth = 3 * rng.normal(size=4), 10 ** rng.uniform(-3, 1)
    start = np.r_[1e-3 * (index % 2), rng.normal(size=4)]
    return Instance(start, np.r_[1, centre], (centre, depth))


def rank_one(z: Array, matrix: Array) -> jax.Array:
    return jnp.sum((jnp.outer(z, z) - matrix) ** 2)


def draw_rank_one(rng: Rng, index: int) -> Instance:
    """The leading eigenvector lies in the first of two blocks."""
    matrix, tops = np.zeros((6, 6)), [4 + 10 ** rng.uniform(-1, 1), 4]
    for block, top in zip((slice(3), slice(3, 6)), tops, strict=True):
        basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        matrix[block, block] = basis * [top, 2, 1] @ basis.T
    start = rng.normal(size=6) * np.repeat([1e-3 * (index % 2), 1], 3)
    return Instance(start, np.linalg.eigh(matrix)[1][:, -1] * tops[0] ** 0.5, (matrix,))


# A plateau.


def well(z: Array, centre: Array, widths: Array) -> jax.Array:
    return -10 * jnp.exp(-jnp.sum(((z - centre) / widths) ** 2) / 2)


def draw_well(rng: Rng, index: int) -> Instance:
    """Starts 3, 6, 12 or 48 widths away. At the last the gradient underflows."""
    centre, widths, way = 5 * rng.normal(size=3), near(rng, [1] * 3, 1), rng.normal(size=3)
    away = [3, 6, 12, 48][index % 4] * way / np.linalg.norm(way)
    return Instance(centre + widths * away, centre, (centre, widths))


POOR_STARTS = [  # After NIST's Eckerle4, MGH09 and MGH17.
    regression(
        "peak, poor start",
        peak,
        np.linspace(400, 500, 35),
        typical=[1.5, 4, 50],
        starts=[[1, 10, 95], [1, 10, 75]],
        noises=[0.007],
    ),
    regression(
        "rational, poor start",
        enzyme,
        np.geomspace(0.06, 4, 15),
        typical=[0.2, 0.2, 0.12, 0.14],
        starts=[[25, 39, 41, 39], [2.5, 3.9, 4.1, 3.9]],
        noises=[0.003],
    ),
    regression(
        "two exponentials, poor start",
        decays_to_a_level,
        np.linspace(0, 320, 33),
        typical=[0.4, 2, 0.012, -1.5, 0.025],
        starts=[[50, 150, 1, -100, 2], [5, 15, 0.1, -10, 0.2]],
        noises=[0.001],
    ),
]
DESIGN = [
    *POOR_STARTS,
    regression(
        "three exponentials",
        decays,
        np.linspace(0, 1.2, 25),
        typical=[0.2, 1, 1, 2.5, 1.5, 4],
        starts=[[0.5, 0.7, 3, 4, 4, 6], [0.2, 1, 1, 2.5, 1.5, 4]],
        noises=[0, 1e-5],
    ),
    regression(
        "saturation",
        saturation,
        np.linspace(50, 900, 20),
        typical=[300, 2e-4],
        starts=[[400, 1.6e-4], [600, 5e-5]],
        noises=[0, 0.05],
        well_posed=True,
    ),
    process("squared-exponential process", squared_exponential, (50, 3)),
    Kind("normal mixture", normal_mixture, draw_normal_mixture, symmetries=1),
    Kind("springs", springs, draw_atoms, symmetries=6),
    Kind("Poisson", poisson, draw_poisson, well_posed=True),
    Kind("logistic, half separable", logistic, draw_classes, well_posed=True),
    Kind("double well, saddle", double_well, draw_double_well, well_posed=True),
    Kind("well in a plateau", well, draw_well, well_posed=True),
]
HELD_OUT = [
    regression(
        "two peaks on a decay",
        two_peaks,
        np.linspace(1, 250, 120),
        typical=[100, 0.01, 100, 68, 23, 72, 178, 18],
        starts=[[100, 0.01, 100, 68, 23, 72, 178, 18], [50, 0.03, 50, 45, 40, 40, 150, 40]],
        noises=[2.5, 0],
        well_posed=True,
    ),
    regression(
        "ratio of quadratics",
        two_quadratics,
        np.linspace(10, 370, 60),
        typical=[1.7, -0.14, 2.6e-3, -1.7e-3, 2.2e-5],
        starts=[[1.5, -0.15, 2.5e-3, -1.5e-3, 2e-5], [10, -1, 1e-2, -1e-4, 1e-4]],
        noises=[0.15, 0],
    ),
    regression(
        "two exponentials, raw counts",
        decays,
        np.linspace(0, 900, 40),
        typical=[9000, 0.03, 1500, 0.003],
        starts=[[7000, 0.02, 2000, 0.004], [100, 0.3, 100, 0.03]],
        noises=[20, 0],
        well_posed=True,
    ),
    regression(
        "three exponentials and a level",
        decays_to_a_level,
        np.linspace(0, 50, 40),
        typical=[5, 30, 0.06, 50, 0.15, 20, 0.4],
        starts=[[4, 25, 0.05, 60, 0.18, 15, 0.5], [1, 10, 0.02, 10, 0.3, 10, 1]],
        noises=[0, 1e-3],
    ),
    process("Matérn process", matern, (60, 2)),
    Kind("Poisson mixture", poisson_mixture, draw_poisson_mixture, symmetries=1),
    Kind("Lennard-Jones", lennard_jones, draw_atoms, symmetries=6),
    Kind("negative binomial", negative_binomial, draw_negative_binomial, well_posed=True),
    Kind("Student's t", student, draw_student, well_posed=True),
    Kind("margins, half separable", exponential_margin, draw_classes, well_posed=True),
    Kind("rank one, saddle", rank_one, draw_rank_one, well_posed=True),
    regression(
        "sigmoid from a plateau",
        growth,
        np.linspace(5, 80, 25),
        typical=[70, 2.5, 0.06],
        starts=[[50, 6, 0.02], [50, 12, 0.02], [50, 1, 2], [50, 400, 0.1]],
        noises=[1, 0],
        well_posed=True,
    ),
]
HALVES = {"design": DESIGN, "held-out": HELD_OUT}

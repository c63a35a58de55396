"""A Hessian that is too large to form, and is known only by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.meshes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, divide, dot, multiply
from optax_ell._solution.local import Local, Product, Vector

# Each round of equilibration halves the logarithm of a row's error, so five take out any
# units. Two random products estimate the rows' lengths well enough for that.
_ROUNDS, _PROBES = 5, 2
# The products that the check allows each of its three solves. It bounds a check's cost.
MAX_PRODUCTS = 650
# The scaled Hessian is damped by this many roundings, lest a flat direction look negative.
_DAMPING_ROUNDINGS = 8
# A flat direction makes up about 1/√n of a random vector, and by chance far less. The first
# solve's residual is this share of 1/√n, which is then about the chance to miss one.
_SEARCH_TOL = 1e-3
# The same for Newton's step, which needs only two digits.
_STEP_TOL = 1e-2
# The third solve's residual. It only removes the n·damping² of curvature that the other
# directions have left in the first one's result.
_REFINE_TOL = 1e-2


class Subspace(NamedTuple):
    basis: Vector  # Rows that are orthonormal once they are divided by `scale`.
    grad: Vector
    scale: Vector
    linear: Vector  # The coordinates with no curvature at all.
    newton_line: Vector  # Newton's step over `scale`, as a unit vector.
    complete: jax.Array  # Whether the solves that led to it converged.


def subspace(local: Local, max_products: int) -> Subspace:
    """The plane of the direction of least curvature and Newton's step."""
    grad, product = local.linearize(local.x)
    scale, linear = _equilibrate(local, product)
    scaled = rescaled(product, scale)
    damping = _DAMPING_ROUNDINGS * float(np.finfo(local.dtype).eps)

    def solve(queue: tuple[Vector, Vector], tol: jax.Array) -> Any:
        """Solves for the head of the queue, and appends the least curved direction seen."""
        b, waiting = queue
        damped = lambda v: combine((1, scaled(v)), (damping, v))
        enough = lambda _, r: dot(r, r) <= tol**2
        solution = conjugate_gradients(damped, b, until=enough, max_steps=max_products)
        weakest = _unit(optax.tree.where(solution.curved, solution.x, solution.direction))
        solved = combine((1, solution.x), (damping, b))
        return (waiting, weakest), (solved, solution.converged)

    slope = multiply(scale, grad)
    level = tree_norm(slope).mantissa == 0
    slope = optax.tree.where(level, local.random_vector(1), _unit(slope))
    # Three solves share one compiled copy: for a random vector, for the slope, and for the
    # first one's result. The first and the third are two steps of inverse iteration.
    share = local.count**-0.5
    tols = jnp.array([share * _SEARCH_TOL, share * _STEP_TOL, _REFINE_TOL], local.dtype)
    queue = share_mesh((local.random_vector(0), slope))
    (_, weak), (solved, converged) = jax.lax.scan(solve, queue, tols)
    step = [x[1] for x in solved]
    line = _unit(step)
    for _ in range(2):  # Orthogonalize twice, since the two may be nearly parallel.
        step = _unit(combine((1, step), (-dot(step, weak), weak)))
    stack = lambda *rows: jax.tree.map(lambda *xs: jnp.stack(xs), *rows)
    basis = stack(multiply(scale, weak), multiply(scale, step))
    return Subspace(basis, grad, scale, linear, line, converged[:2].all())


def rescaled(product: Product, scale: Vector) -> Product:
    """v ↦ S·H·S·v."""
    return lambda v: multiply(scale, product(multiply(scale, v)))


def _equilibrate(local: Local, product: Product) -> tuple[Vector, Vector]:
    """A diagonal S that gives the rows of S·H·S about unit length; and which rows are 0.

    This is Ruiz's iteration (2001), with the rows' lengths estimated from products with
    random vectors, as by Bradley and Murray (2011). It takes out the parameters' units.
    """
    ones, zeros = optax.tree.ones_like(local.x), optax.tree.zeros_like(local.x)

    def refine(index: jax.Array, state: Any) -> Any:
        scale, rows, linear = state
        image = rescaled(product, scale)(local.random_vector(index + 2))
        rows = jax.tree.map(lambda r, x: r + jnp.abs(x) / _PROBES, rows, image)
        shrink = lambda s, r: s / jnp.sqrt(jnp.where(r == 0, 1, r))
        done = jax.tree.map(shrink, scale, rows), zeros
        scale, rest = optax.tree.where((index + 1) % _PROBES == 0, done, (scale, rows))
        return scale, rest, jax.tree.map(lambda d, r: d & (r == 0), linear, rows)

    start = ones, zeros, [x > 0 for x in ones]
    scale, _, linear = jax.lax.fori_loop(0, _ROUNDS * _PROBES, refine, start)
    return scale, linear


class Solution(NamedTuple):
    x: Vector
    converged: jax.Array
    curved: jax.Array  # Whether A was positive along every direction tried.
    direction: Vector  # If not, this is the one.


def conjugate_gradients(
    product: Product, b: Vector, *, until: Callable[[Vector, Vector], Any], max_steps: int
) -> Solution:
    """Solves A·x = b, and stops once `until(x / ‖b‖, residual / ‖b‖)` holds.

    It gives up once A shows no positive curvature. JAX's own `cg` doesn't report that,
    and can't take sharded parameters on an explicit mesh.
    """
    size = tree_norm(b).value
    residual = divide(b, size)
    squared = dot(residual, residual)

    def unfinished(state: Any) -> jax.Array:
        x, r, *_, curved, count = state
        return ~until(x, r) & curved & (count < max_steps)

    def improve(state: Any) -> Any:
        x, r, p, squared, _, count = state
        image = product(p)
        bend = dot(p, image)
        curved = bend > 0
        alpha = jnp.where(curved, squared / jnp.where(curved, bend, 1), 0)
        x, r = combine((1, x), (alpha, p)), combine((1, r), (-alpha, image))
        left = dot(r, r)
        turned = optax.tree.where(curved, combine((1, r), (left / squared, p)), p)
        return x, r, turned, left, curved, count + 1

    state = optax.tree.zeros_like(b), residual, residual, squared, squared >= 0, 0
    x, r, p, _, curved, _ = jax.lax.while_loop(unfinished, improve, share_mesh(state))
    return Solution(combine((size, x)), until(x, r), curved, p)


def _unit(vector: Vector) -> Vector:
    return divide(vector, tree_norm(vector).value)

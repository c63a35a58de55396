"""A Hessian that is too large to form, and is known only by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.lanes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, divide, dot, multiply, tree_where
from optax_ell._solution.local import Local, Product, Vector

_ROUNDS, _PROBES = 5, 2
MAX_PRODUCTS = 650  # In each of a subspace's three solves.


class Subspace(NamedTuple):
    basis: Vector  # Rows that are orthonormal once they are divided by `scale`.
    scale: Vector
    dead: Vector  # The coordinates with no curvature at all.
    still: Vector  # Those that Newton's step leaves alone.
    complete: jax.Array  # Whether the solves that led to it converged.


def subspace(local: Local) -> Subspace:
    """The plane of the weakest direction and Newton's step."""
    grad, product = local.linearize(local.x)
    scale, dead = _equilibrate(local, product)
    scaled = rescaled(product, scale)
    damping = 8 * float(np.finfo(local.dtype).eps)

    def solve(queue: tuple[Vector, Vector], tol: jax.Array) -> Any:
        """Takes a right-hand side from the queue, and appends its weakest part."""
        b, waiting = queue
        damped = lambda v: combine((1, scaled(v)), (damping, v))
        enough = lambda _, r: dot(r, r) <= tol**2
        solution = conjugate_gradients(damped, b, until=enough, max_steps=MAX_PRODUCTS)
        weakest = _unit(tree_where(solution.curved, solution.x, solution.direction))
        solved = combine((1, solution.x), (damping, b))
        return (waiting, weakest), (solved, solution.converged)

    slope = multiply(scale, grad)
    slope = tree_where(tree_norm(slope).mantissa == 0, local.noise(1), _unit(slope))
    # Three solves: for a random start, for the slope, and for the first one's result.
    # A flat direction's share of that start is about 1/√n, and by chance far less. The
    # others leave it a curvature of n·damping², which the third solve only has to remove.
    share = local.count**-0.5
    tols = jnp.array([share / 1000, share / 100, 1 / 100], local.dtype)
    queue = share_mesh((local.noise(0), slope))
    (_, weak), (solved, converged) = jax.lax.scan(solve, queue, tols)
    step = [x[1] for x in solved]
    still = [x == 0 for x in step]
    for _ in range(2):  # The two may be all but parallel.
        step = _unit(combine((1, step), (-dot(step, weak), weak)))
    stack = lambda *rows: jax.tree.map(lambda *xs: jnp.stack(xs), *rows)
    basis = stack(multiply(scale, weak), multiply(scale, step))
    return Subspace(basis, scale, dead, still, converged[:2].all())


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
        scale, rows, dead = state
        image = rescaled(product, scale)(local.noise(index + 2))
        rows = jax.tree.map(lambda r, x: r + jnp.abs(x) / _PROBES, rows, image)
        shrink = lambda s, r: s / jnp.sqrt(jnp.where(r == 0, 1, r))
        done = jax.tree.map(shrink, scale, rows), zeros
        scale, rest = tree_where((index + 1) % _PROBES == 0, done, (scale, rows))
        return scale, rest, jax.tree.map(lambda d, r: d & (r == 0), dead, rows)

    start = ones, zeros, [x > 0 for x in ones]
    scale, _, dead = jax.lax.fori_loop(0, _ROUNDS * _PROBES, refine, start)
    return scale, dead


class Solution(NamedTuple):
    x: Vector
    converged: jax.Array
    curved: jax.Array  # Whether A was positive along every direction tried.
    direction: Vector  # If not, this is the one.


def conjugate_gradients(
    product: Product, b: Vector, *, until: Callable[[Vector, Vector], Any], max_steps: int
) -> Solution:
    """Solves A·x = b, `until(x, residual)` holds of both over ‖b‖.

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
        turned = tree_where(curved, combine((1, r), (left / squared, p)), p)
        return x, r, turned, left, curved, count + 1

    state = optax.tree.zeros_like(b), residual, residual, squared, squared >= 0, 0
    x, r, p, _, curved, _ = jax.lax.while_loop(unfinished, improve, share_mesh(state))
    return Solution(combine((size, x)), until(x, r), curved, p)


def _unit(vector: Vector) -> Vector:
    return divide(vector, tree_norm(vector).value)

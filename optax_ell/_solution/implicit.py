"""The derivative of a minimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import is_eager, nan_unless
from optax_ell._numerics.closures import close, moving
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, dot, multiply, tree_where
from optax_ell._solution import krylov
from optax_ell._solution.local import Local, Vector, exact_product, lift
from optax_ell._solution.spectrum import WHOLE, Spectrum, spectrum

Solve = Callable[[Vector], tuple[Vector, jax.Array]]  # Also says whether it could.


def as_minimum(
    loss: Any, box: Box | None, params: optax.Params, value: jax.Array, success: jax.Array
) -> optax.Params:
    """`params`, which now move with the arrays in `loss` and `box` to stay a minimum.

    The derivative is NaN without `success`, or if the Hessian has a negative curvature.
    """
    if is_eager():  # The rule must be given every array that may move.
        with jax.disable_jit(False):
            loss = close(loss, params)
    # Inside a scan, JAX would otherwise trade the rule for the body after one derivative.
    return jax.checkpoint(_minimum)((loss, box), params, value, success)


@jax.custom_jvp
def _minimum(problem: Any, params: Any, value: jax.Array, success: jax.Array) -> Any:
    return params


def _minimum_jvp(primals: Any, tangents: Any) -> Any:
    (loss, box), params, value, success = primals
    fixed = jax.lax.stop_gradient((loss, params, value, box))
    start = Local(*fixed)
    # The height only limits the polishing step here, so a generous one serves.
    found = _polished_spectrum(start, abs(fixed[2]).astype(start.dtype) + 1)
    inverse = _invert(start, found) if start.count <= WHOLE else _iterate(start, found)

    # Higher derivatives follow from this rule's own dependence on the minimum.
    params = as_minimum(loss, box, params, value, success)

    x = start.flatten(params)
    push = _push(start, x, *moving((loss, box), tangents[0]))

    def solve(_: Any, b: Vector) -> Vector:
        x, valid = inverse(b)
        x = jax.tree.map(jnp.where, start.held, b, x)
        valid &= success & found.finite & ~found.concave.any()
        x = combine((nan_unless(valid, jnp.ones((), start.dtype)), x))
        # A lane that nothing is asked of must not spoil the others.
        return tree_where(tree_norm(b).mantissa == 0, b, x)

    # JAX can transpose the solve only if every array of its input depends on the tangents.
    total = sum(jnp.sum(y) for y in push)
    push = [jnp.where(False, total, y) for y in push]
    _, product = start.of(loss, box).linearize(x)
    move = jax.lax.custom_linear_solve(product, push, solve, symmetric=True)
    return params, start.unflatten(move)


_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)


def _polished_spectrum(local: Local, height: jax.Array) -> Spectrum:
    """The spectrum a Newton step on, where flat directions have less false curvature."""

    def measure(x: Vector, _: None) -> tuple[Vector, Spectrum]:
        there = local.at(x)
        found = spectrum(there, height)
        moved = there.place(found.polish)
        return moved, found._replace(polish=combine((1, moved), (-1, local.x)))

    return jax.tree.map(lambda x: x[1], jax.lax.scan(measure, local.x, length=2)[1])


def _push(start: Local, x: Vector, merge: Any, values: Any, moves: Any) -> Vector:
    """How `moves` change the free entries' descent direction, and the others' bounds."""

    def place(values: Any, x: Vector) -> tuple[Local, Vector]:
        local = start.of(*merge(values))
        if local.box is None:
            return local, x
        bound = jax.tree.map(jnp.where, start.at_lower, *local.box)
        return local, jax.tree.map(jnp.where, start.held, bound, x)

    def evaluate(values: Any, x: Vector) -> tuple[jax.Array, Vector]:
        local, x = place(values, x)
        return local.evaluate(x)

    def rise(x: Vector) -> jax.Array:
        slopes = jax.grad(lambda values: evaluate(values, x)[0])(values)
        return dot(optax.tree.conj(slopes), moves).astype(start.dtype)

    gradient = lambda values: evaluate(values, x)[1]
    if exact_product(gradient, values)[1] is not None:
        change = jax.jvp(gradient, (values,), (moves,))[1]
    else:  # Mixed derivatives commute, so differences in x need first derivatives only.
        slope = lambda i: start.difference(rise, x, start.free(start.axis(i)))
        slopes = jax.lax.map(slope, jnp.arange(start.count, dtype=np.int32))
        change = [slopes[n] for n in start.numbers()]
    bounds = jax.jvp(lambda values: place(values, x)[1], (values,), (moves,))[1]
    return jax.tree.map(lambda h, b, c: jnp.where(h, b, -c), start.held, bounds, change)


def _invert(local: Local, found: Spectrum) -> Solve:
    """The pseudo-inverse, from a whole spectrum."""
    null = ~found.confirmed
    lengths = local.each(lambda u: tree_norm(u).value, found.directions)
    weights = jnp.where(null, 1 / lengths, 0)
    rows = lift(jnp.diag(weights), found.directions)
    gram = local.each(lambda u: local.along(rows, u), rows)
    inverse = jnp.linalg.pinv(gram, hermitian=True)

    def project(v: Vector) -> Vector:
        parts = jnp.matmul(inverse, local.along(rows, v), precision="highest")
        return combine((1, v), (-1, lift(parts, rows)))

    def solve(b: Vector) -> tuple[Vector, jax.Array]:
        parts = local.along(found.directions, project(b))
        parts /= jnp.where(null, np.inf, found.curvature)
        return project(lift(parts, found.directions)), jnp.ones((), bool)

    return solve


def _iterate(local: Local, found: Spectrum) -> Solve:
    """The same by conjugate gradients, which stay in the range of an unscaled Hessian."""
    flat, eps = ~found.confirmed.all(), float(np.finfo(local.dtype).eps)
    scale = [jnp.where(flat, 1, x) for x in found.scale]
    product = krylov.rescaled(local.linearize(local.place(found.polish))[1], scale)
    options = {"max_steps": min(100 + 10 * local.count, 10_000)}

    def invert(b: Vector, tol: Any) -> tuple[Vector, jax.Array]:
        return krylov.conjugate_gradients(product, b, tol=tol, **options)[:2]

    def solve(b: Vector) -> tuple[Vector, jax.Array]:
        b, tol = multiply(scale, b), jnp.where(flat, eps**0.6, eps**0.8)
        b, valid = lazy_where(
            flat, lambda: invert(product(b), tol), (b, jnp.ones((), bool))
        )
        x, converged = invert(b, tol)
        return multiply(scale, x), valid & converged

    return solve

"""The derivative of a minimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import is_eager, nan_unless
from optax_ell._numerics.closures import close, sparse_jvp
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, multiply, tree_where
from optax_ell._solution import krylov
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.spectrum import WHOLE, Spectrum, spectrum

Solve = Callable[[Vector], tuple[Vector, jax.Array]]  # Also says whether it could.


def as_minimum(
    loss: Any, box: Box | None, params: optax.Params, value: jax.Array, success: jax.Array
) -> optax.Params:
    """`params`, which now move with the arrays in `loss` and `box` to stay a minimum.

    The derivative is NaN without `success`, or where the Hessian gives none.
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
    found = spectrum(start, abs(fixed[2]).astype(start.dtype) + 1)
    inverse = _invert(start, found) if start.count <= WHOLE else _iterate(start, found)

    # Higher derivatives follow from this rule's own dependence on the minimum.
    params = as_minimum(loss, box, params, value, success)

    def residual(problem: Any) -> Vector:
        """The gradient of the free entries, and less the bound of those that are held."""
        local = start.of(*problem)
        x = start.flatten(params)
        if local.box is None:
            return local.evaluate(x)[1]
        bound = jax.tree.map(jnp.where, start.at_lower, *local.box)
        slope = local.evaluate(jax.tree.map(jnp.where, start.held, bound, x))[1]
        return jax.tree.map(lambda h, b, g: jnp.where(h, -b, g), start.held, bound, slope)

    def solve(_: Any, b: Vector) -> Vector:
        x, valid = inverse(b)
        x = jax.tree.map(jnp.where, start.held, b, x)
        valid &= success & found.finite & ~jnp.any(found.real & (found.curvature < 0))
        x = combine((nan_unless(valid, jnp.ones((), start.dtype)), x))
        # A lane that nothing is asked of must not spoil the others.
        return tree_where(tree_norm(b).mantissa == 0, b, x)

    _, push = sparse_jvp(residual, (loss, box), tangents[0])
    # JAX can transpose the solve only if every array of its input depends on the tangents.
    total = sum(jnp.sum(x) for x in push)
    push = [jnp.where(False, total, -x) for x in push]
    _, product = start.of(loss, box).linearize(start.flatten(params))
    move = jax.lax.custom_linear_solve(product, push, solve, symmetric=True)
    return params, start.unflatten(move)


_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)


def _invert(local: Local, found: Spectrum) -> Solve:
    """The pseudo-inverse, from a whole spectrum."""
    null = ~found.real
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
    flat, eps = ~found.real.all(), float(np.finfo(local.dtype).eps)
    scale = [jnp.where(flat, 1, x) for x in found.scale]
    product = krylov.rescaled(local.linearize(local.place(found.polish))[1], scale)
    options = {"max_steps": min(100 + 10 * local.count, 10_000)}

    def invert(b: Vector, tol: Any) -> tuple[Vector, jax.Array]:
        return krylov.conjugate_gradients(product, b, tol=tol, **options)[:2]

    def solve(b: Vector) -> tuple[Vector, jax.Array]:
        b, tol = multiply(scale, b), jnp.where(flat, eps**0.6, eps**0.8)
        b, valid = lazy_where(flat, lambda: invert(product(b), tol), (b, jnp.ones((), bool)))
        x, converged = invert(b, tol)
        return multiply(scale, x), valid & converged

    return solve

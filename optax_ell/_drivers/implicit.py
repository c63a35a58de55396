"""The derivative of a minimum, by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.problem import Loss, position
from optax_ell._drivers.verdict import precision
from optax_ell._numerics import hessian
from optax_ell._numerics.checks import nan_unless
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import cast_like, combine, multiply, widen_tree
from optax_ell._result import Result


def as_solution(loss: Loss, result: Result) -> Result:
    """`result`, whose `params`, `value` and `aux` follow the minimum as the loss moves."""
    fun = lambda x: loss(x)[0]
    params = _as_root(fun, position(result.params), result.value, result.success)
    value, aux = loss(params)
    if isinstance(result.params, optax.LookaheadParams):
        params = optax.LookaheadParams(params, params)
    return dataclasses.replace(result, params=params, value=value, aux=aux)


def _as_root(
    fun: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    value: jax.Array,
    success: jax.Array,
) -> optax.Params:
    """`params`, which now move with what `fun` closes over so that ∇fun stays 0.

    The derivative is NaN without `success`, or where the Hessian gives none.
    """
    eps = precision(params, value)
    max_steps = min(100 + 10 * optax.tree.size(params), 10_000)

    def solve(matvec: hessian.Product, b: Any) -> Any:
        product = lambda v: optax.tree.conj(matvec(v))
        scale, _ = hessian.equilibrate(product, params)
        wanted = widen_tree(optax.tree.conj(b), tree_norm(scale).value.dtype)
        solution = hessian.conjugate_gradients(
            hessian.rescaled(product, scale, params),
            multiply(scale, wanted),
            optax.tree.zeros_like(wanted),
            tol=eps**0.8,
            max_steps=max_steps,
        )
        valid = success & solution.converged & (solution.curvature > eps)
        # A lane that nothing is asked of must not spoil the others.
        unasked = tree_norm(b).mantissa == 0
        factor = nan_unless(valid, jnp.ones_like(solution.curvature))
        x = combine((factor, multiply(scale, solution.x)))
        return cast_like(jax.tree.map(lambda x: jnp.where(unasked, 0, x), x), b)

    def invert(matvec: hessian.Product, b: Any) -> Any:
        # JAX can transpose the solve only if every leaf of b depends on the tangents.
        total = sum(jnp.sum(x.real).astype(value.dtype) for x in jax.tree.leaves(b))
        b = jax.tree.map(lambda x: jnp.where(False, jnp.asarray(total, x.dtype), x), b)
        return jax.lax.custom_linear_solve(matvec, b, solve, symmetric=True)

    return jax.lax.custom_root(jax.grad(fun), params, lambda f, x: x, invert)

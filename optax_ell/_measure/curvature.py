"""Matrix-free measurement of the Hessian's spectral norm."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.setup.compiled import call_compiled
from optax_ell._drivers.setup.problem import (
    as_args,
    as_loss,
    as_params,
    close_loss,
    differentiate,
)
from optax_ell._numerics.checks import check_count, check_key, nan_unless
from optax_ell._numerics.lanes import lane_safe
from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import (
    cast_like,
    combine,
    divide,
    dot,
    largest,
    magnitude,
    widen_tree,
)


def measure_curvature(
    fun: Callable[..., jax.Array],
    params: optax.Params,
    *,
    key: jax.Array,
    args: Sequence[Any] = (),
    num_products: int = 20,
) -> tuple[jax.Array, jax.Array]:
    """Measures ‖∇f‖ and the spectral norm ‖∇²f‖ of `fun(params, *args)` at one point.

    The Hessian may be indefinite. Its norm comes from the Lanczos iteration, which
    approaches it from below, in the memory of a few copies of `params`.

    Args:
        fun: Returns a real scalar. For a mini-batch, pass the batch in `args`.
        params: The point. Outside the domain of `fun`, both results are NaN.
        key: A PRNG key, for the iteration's starting vector.
        args: Further arguments to `fun`.
        num_products: The number of Hessian-vector products.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> saddle = lambda x: x[0] ** 2 - 3 * x[1] ** 2
    >>> norms = oe.measure_curvature(saddle, jnp.array([2, 0]), key=jax.random.key(0))
    >>> print(*(f"{x:.3f}" for x in norms))
    4.000 6.000
    """
    params, key = as_params(params), lane_safe(check_key(key))
    loss = close_loss(as_loss(fun, has_aux=False), params, as_args(args))
    num_products = check_count("num_products", num_products, at_least=1, at_most=4096)

    def measure(loss: Any, params: optax.Params, key: jax.Array) -> Any:
        grad_and_value = lambda x: differentiate(loss, x)[1::-1]
        grad, hessian, value = jax.linearize(grad_and_value, params, has_aux=True)
        start = widen_tree(optax.tree.random_like(key, params), norm_dtype(params))

        def product(v: Any) -> Any:
            # The entries of a unit vector underflow in float16. A power of two is exact.
            top = jax.lax.stop_gradient(largest(jax.tree.map(abs, v)))
            size = jnp.ldexp(jnp.ones_like(top), jnp.frexp(top)[1])
            image = hessian(cast_like(combine((1 / size, v)), params))
            return combine((size, cast_like(image, v)))

        norms = tree_norm(grad).value, _spectral_norm(product, start, num_products)
        return tuple(nan_unless(jnp.isfinite(value), x) for x in norms)

    return call_compiled(measure, loss, params, key)


def _spectral_norm(product: Callable[[Any], Any], start: Any, count: int) -> jax.Array:
    """The largest |Ritz value| of a symmetric operator.

    Extreme Ritz values need no reorthogonalization, so only two vectors are kept.
    Library versions of Lanczos store all `count` of them.
    """

    def step(carry: Any, _: None) -> Any:
        previous, vector, beta = carry
        image = combine((1, product(vector)), (-beta, previous))
        alpha = dot(vector, image)
        image = combine((1, image), (-alpha, vector))
        beta = tree_norm(image).value
        return (vector, divide(image, beta), beta), (alpha, beta)

    length = magnitude(start)
    carry = optax.tree.zeros_like(start), divide(start, length), jnp.zeros_like(length)
    _, (alphas, betas) = jax.lax.scan(step, carry, length=count)
    matrix = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    return jnp.max(jnp.abs(jnp.linalg.eigvalsh(matrix, symmetrize_input=False)))

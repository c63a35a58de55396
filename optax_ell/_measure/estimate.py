"""Estimates ℓ from nothing but a loss function and a start."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.gd import adaptive_ell_gd
from optax_ell._drivers.minimize import minimize
from optax_ell._drivers.setup.compiled import call_compiled
from optax_ell._drivers.setup.problem import as_args, as_loss, as_params, close_loss
from optax_ell._measure.curvature import measure_curvature
from optax_ell._measure.fit import check_fit_options, fit_ell
from optax_ell._numerics.checks import check_flag, check_key, is_traced
from optax_ell._numerics.lanes import lane_safe
from optax_ell._result import Result, Status


def estimate_ell(
    fun: Callable[..., jax.Array],
    params: optax.Params,
    *,
    key: jax.Array,
    args: Sequence[Any] = (),
    max_steps: int = 50,
    num_products: int = 20,
    margin: float = 1.5,
    rho: float | None = None,
    return_points: bool = False,
) -> Any:
    """Fits a `Power` to the curvature of `fun(params, *args)` along a short descent.

    It runs `adaptive_ell_gd`, calls `measure_curvature` at each iterate, and hands the
    pairs to `fit_ell`. The estimate holds only where it was measured, so start where
    the real run will, and check that run with `theory.audit`. For a neural network it is
    far too cautious: sweep over `Affine` instead, as `examples/pipeline.py` does.

    Args:
        fun: Returns a real scalar.
        params: The start of the descent.
        key: A PRNG key, for the measurements.
        args: Further arguments to `fun`.
        max_steps: The length of the descent.
        num_products: See `measure_curvature`.
        margin, rho: See `fit_ell`.
        return_points: Return `(ell, (grad_norms, hessian_norms))`, as for plotting.

    Raises:
        ValueError: If the start lies outside the domain, or f shows no curvature.
            Under `jit`, l0 is NaN instead.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> barrier = lambda x: -jnp.log(x) - jnp.log(0.1 - x)
    >>> ell = oe.estimate_ell(barrier, 1e-7, key=jax.random.key(0))
    >>> print(f"{ell.rho:.1f}")
    2.0
    """
    check_fit_options(margin, rho)
    return_points = check_flag("return_points", return_points)
    params, key = as_params(params), lane_safe(check_key(key))
    loss = close_loss(as_loss(fun, has_aux=False), params, as_args(args))

    def descend(loss: Any, params: optax.Params, key: jax.Array) -> Result:
        fun = lambda x: loss(x)[0]
        measure = lambda x, step: measure_curvature(
            fun, x, key=jax.random.fold_in(key, step), num_products=num_products
        )
        record = lambda it: measure(it.params, it.num_steps)
        optimizer = _cautious(*measure(params, 0))
        return minimize(fun, params, optimizer, max_steps=max_steps, tol=0.0, record=record)

    result = call_compiled(descend, loss, params, key)
    if not is_traced(result.status):
        if result.status == Status.NON_FINITE:
            raise ValueError(result.message)
        if not np.any(result.trace.records[1] > 0):
            raise ValueError(
                "`fun` shows no curvature along the descent from `params`, so any ℓ "
                "fits. Start elsewhere, or use `ell_lbfgs`, which needs no ℓ."
            )
    ell = fit_ell(*result.trace.records, margin=margin, rho=rho)
    return (ell, result.trace.records) if return_points else ell


def _cautious(grad_norm: jax.Array, curvature: jax.Array) -> optax.GradientTransformation:
    """`adaptive_ell_gd`, whose first step is too short to skip what should be measured."""
    optimizer, length = adaptive_ell_gd(), jnp.minimum(grad_norm / curvature, 1)

    def init(params: optax.Params) -> Any:
        state = optimizer.init(params)
        known = lambda x: jnp.where(length > 0, x, 0).astype(state.value.dtype)
        return state._replace(ell_anchor=known(grad_norm), ell_length=known(length))

    return optax.GradientTransformationExtraArgs(init, optimizer.update)

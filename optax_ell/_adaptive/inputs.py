"""Checks on what `update` is given, for the optimizers that evaluate the loss."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.point import Point
from optax_ell._interface import DriverLoss, VectorOptimizer
from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import is_numeric
from optax_ell._numerics.forward_only import forward_only


def bind_loss(
    name: str,
    value_fn: Callable[..., jax.Array] | None,
    params: optax.Params | None,
    extra_args: dict[str, Any],
    **required: Any,
) -> Callable[[optax.Params], jax.Array]:
    """`value_fn` with the keywords that it names, once nothing `required` is missing."""
    needed = {"params": params, **required, "value_fn": value_fn}
    missing = ", ".join(f"`{keyword}`" for keyword, x in needed.items() if x is None)
    if missing or value_fn is None:
        keywords = "".join(f"{keyword}={keyword}, " for keyword in required)
        message = (
            f"`{name}` evaluates the loss itself, but its `update` was given no {missing}. "
            f"Call `update(grad, state, params, {keywords}value_fn=f)`, where `f(params)` "
            "is the loss that gave `grad`, or use one of the `minimize` functions."
        )
        if value_fn is None:
            message += (
                " Some callers never pass `value_fn` on. In place of linen's "
                "`TrainState.apply_gradients`, call `state.tx.update` and `state.replace`. "
                "In place of NumPyro's `SVI`, give the ELBO to `minimize_stochastic`. Put "
                "`optax.MultiSteps` around a chain, not inside it. See docs/minibatches.md."
            )
        raise TypeError(message)
    for leaf in jax.tree.leaves(params):
        if not is_numeric(leaf):
            raise TypeError(
                f"`params` must hold only arrays, but holds {leaf!r}. Split the model "
                "with `equinox.partition(model, equinox.is_inexact_array)`, pass the "
                "arrays as `params`, and combine the two parts inside `value_fn`."
            )
    names = inspect.signature(value_fn).parameters if extra_args else {}
    takes_all = any(p.kind is p.VAR_KEYWORD for p in names.values())
    keywords_named = {k: x for k, x in extra_args.items() if takes_all or k in names}
    return functools.partial(value_fn, **keywords_named)


def searching(
    name: str,
    init: optax.TransformInitFn,
    step: Callable[[Point, Any], tuple[optax.Updates, Any]],
    bounds: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer with the keywords of a line search, from `step(point, state)`."""

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        grad: optax.Updates | None = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, Any]:
        fun = bind_loss(name, value_fn, params, extra_args, value=value, grad=grad)
        state = jax.tree.map(jnp.asarray, state)  # A restored one holds NumPy arrays.
        box = _box(name, bounds, value_fn, params)
        point = Point.of(fun, state, updates, params, value, grad, box)
        if isinstance(value_fn, DriverLoss):
            point = point._replace(newton=value_fn.newton)
        return forward_only(step(point, state))

    return VectorOptimizer(init, update)


def _box(name: str, bounds: Any, value_fn: Any, params: optax.Params) -> Box | None:
    if not isinstance(value_fn, DriverLoss):
        return None if bounds is None else Box.of(bounds, params)
    if bounds is not None:
        raise ValueError(
            f"The `bounds` of `{name}` are for a loop of your own. Pass them to `minimize` "
            "instead, which must know them to judge the result."
        )
    return value_fn.box

"""What the drivers need to know about Optax's optimizers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import optax

from optax_ell._drivers.problem import first_accepted
from optax_ell._result import Iterate


def call_update(
    optimizer: Any, point: Iterate, grad: optax.Updates, value_fn: Callable[..., jax.Array]
) -> tuple[optax.Updates, optax.OptState]:
    """Calls `update` with the keywords that it wants, which no signature can tell."""
    usual = {"value": point.value, "grad": grad, "value_fn": value_fn}
    grad_fn = lambda params, _: optax.tree.conj(jax.grad(value_fn)(params))
    offers = [
        usual,
        usual | {"obj_fn": value_fn, "grad_fn": grad_fn},  # contrib.sophia
        {"grad_fn": grad_fn},  # contrib.sam
        {},
    ]
    update = partial(optimizer.update, grad, point.opt_state, point.params)
    return first_accepted(partial(update, **keywords) for keywords in offers)


def final_line_search(optimizer: Any, state: Any, dtype: Any) -> Any:
    """The state of a line search that should hold the new point's value and gradient.

    Only the last link of a chain qualifies, and only Optax's and our own: any other may
    have evaluated another point. A wrapper inside a chain still goes unseen here.
    """
    while type(state) is tuple and state:
        state = state[-1]
    owners = getattr(optimizer.update, "__module__", None) or "", type(state).__module__
    if any(owner.partition(".")[0] not in ("optax", "optax_ell") for owner in owners):
        return None
    value, grad = getattr(state, "value", None), getattr(state, "grad", None)
    if grad is None or not isinstance(value, jax.Array):
        return None
    return state if value.dtype.itemsize >= dtype.itemsize else None

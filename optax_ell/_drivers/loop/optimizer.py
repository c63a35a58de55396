"""What the drivers need to know about Optax's optimizers."""

import inspect
from typing import Any

import jax
import optax

from optax_ell._interface import DriverLoss, SearchState
from optax_ell._result import Iterate

_BACKTRACKING = optax.ScaleByBacktrackingLinesearchState
_OPTAX_SEARCHES = optax.ScaleByZoomLinesearchState, _BACKTRACKING
# What JAX and Python raise when a function can't take what it is given.
_REFUSALS = TypeError, ValueError, LookupError, AttributeError, NotImplementedError


def call_update(
    optimizer: Any, point: Iterate, grad: optax.Updates, value_fn: DriverLoss
) -> tuple[optax.Updates, optax.OptState]:
    """Calls `update` with the keywords that it wants, which no signature can tell."""
    # Optax's searches know no bounds, and must not count on an entry whose bound is active.
    if value_fn.box is not None and _holds(point.opt_state, _OPTAX_SEARCHES):
        grad = value_fn.box.free(point.params, grad)
    # Backtracking conjugates `grad` itself.
    slope = optax.tree.conj(grad) if _holds(point.opt_state, _BACKTRACKING) else grad
    usual = {"value": point.value, "grad": slope, "value_fn": value_fn}
    grad_fn = lambda params, _: optax.tree.conj(jax.grad(value_fn)(params))
    offers = [
        usual,
        usual | {"obj_fn": value_fn, "grad_fn": grad_fn},  # contrib.sophia
        {"grad_fn": grad_fn},  # contrib.sam
        {},
    ]
    if len(inspect.signature(optimizer.update).parameters) == 3:  # It may take none.
        offers.insert(0, offers.pop())
    errors: list[Exception] = []
    for keywords in offers:
        try:
            return optimizer.update(grad, point.opt_state, point.params, **keywords)
        except _REFUSALS as error:
            errors.append(error)
    for text in sorted({repr(error) for error in errors} - {repr(errors[0])}):
        errors[0].add_note(f"Called another way, it raised {text[:300]}")
    raise errors[0]


def has_line_search(state: optax.OptState) -> bool:
    return _holds(state, (SearchState, *_OPTAX_SEARCHES))


def stored_evaluation(state: optax.OptState, dtype: Any, bounded: bool) -> Any:
    """The state of a line search that should hold the new point's value and gradient.

    Only the last link of a chain qualifies. A wrapper that alters the update goes unseen
    here, so `TrustSearch` evaluates the last point again.
    """
    while type(state) is tuple and state:
        state = state[-1]
    trusted = SearchState if bounded else (SearchState, *_OPTAX_SEARCHES)
    search: Any = state if isinstance(state, trusted) else None
    if search is None or search.grad is None:
        return None
    return search if search.value.dtype.itemsize >= dtype.itemsize else None


def _holds(state: optax.OptState, kinds: Any) -> bool:
    matches = lambda x: isinstance(x, kinds)
    return any(map(matches, jax.tree.leaves(state, matches)))

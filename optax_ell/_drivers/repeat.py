"""A loop that exits early, yet has derivatives in both modes, and finite ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from optax_ell._numerics.lanes import any_lane

T = TypeVar("T")


def repeat(
    attempt: Callable[[T], tuple[Any, jax.Array]],
    settle: Callable[[T, Any, jax.Array], T],
    running: Callable[[T], jax.Array],
    report: Callable[[T], Any],
    carry: T,
    count: jax.Array,
    size: int,
) -> tuple[T, Any]:
    """Takes up to `count` ≤ `size` steps, for as long as any lane is `running`.

    A step is `settle(carry, *attempt(carry))`, where `attempt` returns a proposal and
    whether to keep it. Only `attempt` may close over traced values. Also returns
    `size` stacked reports, one after each step, the last of them repeated.
    """
    closed, shapes = jax.make_jaxpr(attempt, return_shape=True)(carry)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def propose(constants: Any, carry: T) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(carry))
        return jax.tree.unflatten(structure, outputs)

    def live(carry: T, index: Any, count: jax.Array) -> jax.Array:
        return any_lane(running(carry)) & (index < count)

    def with_while(constants: Any, carry: T, count: jax.Array) -> tuple[T, Any]:
        # Unlike a `cond` in a scan, this lets XLA hoist what all steps have in common.
        def step(state: Any) -> Any:
            carry, index, reports = state
            carry = settle(carry, *propose(constants, carry))
            store = lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, index, 0)
            return carry, index + 1, jax.tree.map(store, reports, report(carry))

        blank = jax.tree.map(lambda x: jnp.full(size, x), report(carry))
        carry, taken, reports = jax.lax.while_loop(
            lambda state: live(*state[:2], count), step, (carry, jnp.uint32(0), blank)
        )
        fill = lambda xs, x: jnp.where(jnp.arange(size, dtype=taken.dtype) < taken, xs, x)
        return carry, jax.tree.map(fill, reports, report(carry))

    def with_scan(constants: Any, carry: T, count: jax.Array) -> tuple[T, Any]:
        # Dropping a failed proposal is not enough: reverse mode would still form 0·NaN
        # inside it. So the tangents that go into it are dropped as well.
        guarded = _derived_from(propose, propose, keep=lambda outputs: outputs[1])

        def step(carry: T, index: jax.Array) -> Any:
            advance = lambda: settle(carry, *guarded(constants, carry))
            carry = jax.lax.cond(live(carry, index, count), advance, lambda: carry)
            return carry, report(carry)

        return jax.lax.scan(step, carry, jnp.arange(size, dtype=jnp.uint32))

    loop = _derived_from(with_while, with_scan)
    return loop(closed.consts, carry, count.astype(jnp.uint32))


def _derived_from(
    function: Callable[..., T],
    twin: Callable[..., T],
    keep: Callable[[T], Any] = lambda outputs: True,
) -> Callable[..., T]:
    """`function`, with the derivative of its equal `twin`, or none unless `keep`."""

    def jvp(primals: Any, tangents: Any) -> Any:
        inputs, structure = jax.tree.flatten(primals)
        moving = {
            i: tangent
            for i, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def partial(varied: dict[int, Any]) -> T:
            merged = [varied.get(i, x) for i, x in enumerate(inputs)]
            return twin(*jax.tree.unflatten(structure, merged))

        outputs, linear = jax.linearize(partial, {i: inputs[i] for i in moving})
        kept = {i: jnp.where(keep(outputs), tangent, 0) for i, tangent in moving.items()}
        return outputs, linear(kept)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped

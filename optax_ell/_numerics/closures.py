"""Functions whose arrays are explicit, and derivative rules that take such functions."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import Partial

from optax_ell._numerics.checks import check_no_refs, is_eager

Merge = Callable[[dict[int, Any]], Any]


def close(fun: Callable[..., Any], *like: Any) -> Partial:
    """`fun`, traced once, as a pytree whose leaves are the arrays that it closed over.

    `jax.closure_convert` would leave traced integers behind, which a derivative rule must
    not hold, and would keep `fun` alive in a cache.
    """
    if is_eager():
        return Partial(fun)
    fresh = lambda *args: fun(*args)  # JAX would reuse an earlier trace of `fun` itself.
    traced, shapes = jax.make_jaxpr(fresh, return_shape=True)(*like)
    program = traced.replace(consts=[None] * len(traced.consts))
    structure = jax.tree.structure(shapes)

    def closed(arrays: list[Any], *args: Any) -> Any:
        run = jaxpr_as_fun(program.replace(consts=arrays))
        return jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))

    return Partial(closed, list(traced.consts))


def split(tree: Any, chosen: Iterable[bool]) -> tuple[Merge, dict[int, Any]]:
    """A function that puts new leaves in place of the `chosen` ones, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)
    taken = {i: x for i, (x, take) in enumerate(zip(leaves, chosen, strict=True)) if take}
    rest = [None if i in taken else x for i, x in enumerate(leaves)]

    def merge(new: dict[int, Any]) -> Any:
        return jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(rest)])

    return merge, taken


def moving(primal: Any, tangent: Any) -> tuple[Merge, dict[int, Any], dict[int, Any]]:
    """Splits off the leaves that have a tangent, and adds those tangents.

    The others stay out of a derivative, since 0 times an infinite slope would be NaN.
    """
    live = [not isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangent)]
    return *split(primal, live), split(tangent, live)[1]


def guarded(compute: Callable[[], tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
    """`compute()`, which gives (output, valid), with no derivative where it is not valid.

    Discarding such an output afterwards is too late: reverse mode would multiply its
    zero cotangent by NaN.
    """
    return compute() if is_eager() else _guarded(check_no_refs(close(compute)))


@jax.custom_jvp
def _guarded(compute: Partial) -> Any:
    return compute()


def _guarded_jvp(primals: Any, tangents: Any) -> Any:
    _, valid = jax.lax.stop_gradient(primals[0])()

    def gate(x: Any) -> Any:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return jnp.where(valid, x, jax.lax.stop_gradient(x))

    merge, values, moves = moving(primals[0], tangents[0])
    gated = lambda values: jax.tree.map(gate, merge(jax.tree.map(gate, values))())
    return jax.jvp(gated, (values,), (moves,))


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)

"""Compiles a run, and reuses the executable when a later call computes the same thing.

Why equal keys compute the same: every call is traced anew, so whatever a user's function
reads ends up in the lowered text, as an argument or as a constant. No argument is pruned,
so the text says which array is read where, and it spells out each constant. The rest of
the key is what the text leaves out: the result's structure and types, the devices, and
JAX's settings. Where the text hides something (a callback, a mutable array, a constant
that JAX passes as a further argument), the program is compiled anew.
"""

import copy
import hashlib
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.checks import is_eager, is_traced, under_jit
from optax_ell._numerics.closures import split
from optax_ell._numerics.lanes import any_lane
from optax_ell._numerics.programs import contents_of

_MAX_PROGRAMS = 16
_MAX_BYTES = 2**22  # Of the constants in one program, which a kept executable would hold.
_programs: OrderedDict[Hashable, Any] = OrderedDict()

Summary = tuple[Callable[..., Any], Hashable]


def call_compiled(
    function: Callable[..., Any], *inputs: Any, summary: Summary | None = None
) -> Any:
    """Calls `function` under `jit`, with arrays as arguments and all else as it is.

    JAX reads a NumPy array in place, and would return before it has. This call waits, so
    the caller may refill its arrays afterwards.

    Args:
        function: What to call.
        inputs: Its arguments.
        summary: A function of `inputs` that is quicker to trace, and a key. Together they
            must determine all that `function` computes, and the structure of its result.
    """
    if is_eager():
        return jax.block_until_ready(function(*inputs))
    jitted, arrays = _jit_arrays(function, inputs)
    if under_jit():  # That has its own cache.
        return jitted(arrays)
    if is_traced(arrays):
        return _call_transformed(jitted, arrays)

    probe = jitted if summary is None else _jit_arrays(summary[0], inputs)[0]
    program = jax.make_jaxpr(probe)(arrays)
    constants, callbacks, placements = contents_of(program)
    if is_traced(constants):
        return _call_transformed(jitted, arrays)

    executable = jitted
    if not (program.effects or callbacks) and _may_be_kept(constants):
        lowered = probe.lower(arrays)
        if not _hides_something(text := lowered.as_text(), len(arrays)):
            key = _key(text, lowered.out_tree, program, arrays), tuple(placements)
            whole = lambda: lowered if summary is None else jitted.lower(arrays)
            executable = _find_or_compile((key, summary and summary[1]), whole)
    return jax.block_until_ready(executable(arrays))


def _jit_arrays(function: Callable[..., Any], inputs: Any) -> tuple[Any, dict[int, Any]]:
    """`function` as a jitted function of the arrays in `inputs`, and those arrays."""
    is_array = lambda x: hasattr(x, "dtype") and not isinstance(x, np.generic)
    merge, arrays = split(inputs, map(is_array, jax.tree.leaves(inputs)))
    return jax.jit(lambda arrays: function(*merge(arrays)), keep_unused=True), arrays


def _call_transformed(jitted: Any, arrays: dict[int, Any]) -> Any:
    """Calls under the caller's `vmap` or `grad`, whose tracers can't be awaited."""
    # The backward pass of `grad` runs after this call has returned, so it gets copies.
    own = lambda x: x if isinstance(x, jax.Array | jax.Ref) else copy.deepcopy(x)
    output = jitted(jax.tree.map(own, arrays))
    # A flag over all lanes has no lane axis and no derivative, so it is an array. All
    # outputs are ready together.
    numbers = [x for x in jax.tree.leaves(output) if jnp.issubdtype(x.dtype, jnp.floating)]
    jax.block_until_ready(any_lane(jnp.isnan(min(numbers, key=jnp.size))))
    return output


def _may_be_kept(constants: list[Any]) -> bool:
    size = sum(getattr(x, "nbytes", 0) for x in {id(x): x for x in constants}.values())
    # Only `jit` itself raises the error that these settings ask for.
    debugging = any(jax.config.values[f"jax_debug_{x}"] for x in ("nans", "infs"))
    return not (debugging or size > _MAX_BYTES)


def _key(text: str, out_tree: Any, program: Any, arrays: dict[int, Any]) -> Hashable:
    """The lowered text, and all that it leaves out."""
    return (
        hashlib.sha256(text.encode()).digest(),
        out_tree,
        repr(out_tree),  # As static fields, 1, 1.0 and True compare equal.
        tuple(program.out_avals),  # Weak types and the kinds of keys.
        repr(jax.config.values),
        jax.sharding.get_abstract_mesh(),
        *((i, jax.typeof(x), getattr(x, "sharding", None)) for i, x in arrays.items()),
    )


def _find_or_compile(key: Hashable, lower: Callable[[], Any]) -> Any:
    """The executable for `key`. Only the most recently used ones are kept."""
    executable = _programs.pop(key, None)
    if executable is None:
        executable = lower().compile()
    _programs[key] = executable
    while len(_programs) > _MAX_PROGRAMS:
        _programs.popitem(last=False)
    return executable


def _hides_something(text: str, num_arrays: int) -> bool:
    """Whether lowering added an argument, or a callback inside a library's primitive."""
    signature = text.partition("@main(")[2].partition("\n")[0]
    # On a TPU a callback is a transfer to or from the host.
    callback = re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)\b", text)
    return callback is not None or len(re.findall(r"%arg\d+", signature)) != num_arrays

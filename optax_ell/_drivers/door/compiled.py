"""Compiles a run, and reuses the executable when a later call computes the same thing.

Why equal keys compute the same: every call is traced anew, so whatever a user's function
reads ends up in the lowered text, as an argument or as a constant. No argument is pruned,
so the text says which array is read where, and it spells out each constant. The rest of
the key is what the text leaves out: the result's structure and JAX's settings. Where the
text hides something (a callback, a mutable array, a constant that JAX passes as a further
argument), the program is compiled anew.
"""

import hashlib
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from optax_ell._numerics.checks import is_eager, is_traced
from optax_ell._numerics.closures import split_arrays

_MAX_PROGRAMS = 16
_MAX_BYTES = 2**22  # Of the constants in one program, which a kept executable would hold.
_programs: OrderedDict[Hashable, Any] = OrderedDict()

Summary = tuple[Callable[..., Any], Hashable]


def call_compiled(
    function: Callable[..., Any], *inputs: Any, summary: Summary | None = None
) -> Any:
    """Calls `function` under `jit`, with arrays as arguments and all else as it is.

    Args:
        function: What to call.
        inputs: Its arguments.
        summary: A function of `inputs` that is quicker to trace, and a key. Together they
            must determine all that `function` computes, and the structure of its result.
    """
    if is_eager():
        return function(*inputs)
    jitted, arrays = jit_arrays(function, inputs)
    # Under the caller's `jit`, which has its own cache, even a sum of constants is traced.
    if is_traced((arrays, jax.lax.add(0, 0))):
        return jitted(arrays)

    probe = jitted if summary is None else jit_arrays(summary[0], inputs)[0]
    program = jax.make_jaxpr(probe)(arrays)
    constants = _constants(program)
    size = sum(getattr(x, "nbytes", 0) for x in {id(x): x for x in constants}.values())
    if program.effects or is_traced(constants) or size > _MAX_BYTES:
        return jitted(arrays)
    lowered = probe.lower(arrays)
    text = lowered.as_text()
    if "callback" in text or _count_arguments(text) != len(arrays):
        return jitted(arrays)

    key = (
        hashlib.sha256(text.encode()).digest(),
        summary and summary[1],
        lowered.out_tree,
        repr(lowered.out_tree),  # As static fields, 1, 1.0 and True compare equal.
        repr(jax.config.values),
        jax.sharding.get_abstract_mesh(),
        *((i, jax.typeof(x), getattr(x, "sharding", None)) for i, x in arrays.items()),
    )
    executable = _programs.pop(key, None)
    if executable is None:
        executable = (lowered if summary is None else jitted.lower(arrays)).compile()
    _programs[key] = executable
    while len(_programs) > _MAX_PROGRAMS:
        _programs.popitem(last=False)
    return executable(arrays)


def jit_arrays(function: Callable[..., Any], inputs: Any) -> tuple[Any, dict[int, Any]]:
    """`function` as a jitted function of the arrays in `inputs`, and those arrays."""
    merge, arrays = split_arrays(inputs)
    return jax.jit(lambda arrays: function(*merge(arrays)), keep_unused=True), arrays


def _constants(program: Any) -> list[Any]:
    """The values that a jaxpr holds, and those that the jaxprs within it hold."""
    atoms = [x for equation in program.eqns for x in equation.invars]
    found = [*getattr(program, "consts", ()), *(x.val for x in atoms if hasattr(x, "val"))]
    for equation in program.eqns:
        for option in equation.params.values():
            for inner in option if isinstance(option, tuple) else (option,):
                found += _constants(inner) if hasattr(inner, "eqns") else []
    return found


def _count_arguments(text: str) -> int:
    signature = text.partition("@main(")[2].partition("\n")[0]
    return len(re.findall(r"%arg\d+", signature))

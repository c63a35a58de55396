"""Compiles a run, and reuses the executable when a later call computes the same thing."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from optax_ell._numerics.checks import is_eager, is_traced
from optax_ell._numerics.closures import split_arrays

_MAX_PROGRAMS = 16
_programs: OrderedDict[Hashable, tuple[Any, list[Any]]] = OrderedDict()


def call_compiled(
    function: Callable[..., Any],
    *inputs: Any,
    summary: tuple[Callable[..., Any], Hashable] | None = None,
) -> Any:
    """Calls `function` under `jit`, with arrays as arguments and all else as it is.

    Every call traces anew, and an executable is reused only for the same lowered program
    and constants. So whatever a user's function reads, it is never stale.

    Args:
        function: What to call.
        inputs: Its arguments.
        summary: A function of `inputs` that is quicker to trace, and a key. Together they
            must determine all that `function` computes.
    """
    if is_eager():
        return function(*inputs)
    jitted, arrays = jit_arrays(function, inputs)
    # Under the caller's `jit`, which has its own cache, even a sum of constants is traced.
    if is_traced((arrays, jax.lax.add(0, 0))):
        return jitted(arrays)

    probe, options = jitted, None
    if summary is not None:
        probe, options = jit_arrays(summary[0], inputs)[0], summary[1]
    program = jax.make_jaxpr(probe)(arrays)
    constants = list(_constants(program))
    if program.effects or is_traced(constants):
        return jitted(arrays)
    lowered = probe.lower(arrays)
    text = lowered.as_text()
    if "callback" in text:  # The text doesn't say what a callback does.
        return jitted(arrays)

    kinds = [(i, jax.typeof(x), getattr(x, "sharding", None)) for i, x in arrays.items()]
    context = repr(jax.config.values), jax.sharding.get_abstract_mesh(), *kinds
    contents = _digest(constants)
    key = _digest([text.encode()]), contents, lowered.out_tree, options, context
    executable, held = _programs.pop(key, (None, []))
    # An executable may refer to its constants, which may since have changed in place.
    if executable is None or _digest(held) != contents:
        lowered = lowered if probe is jitted else jitted.lower(arrays)
        executable, held = lowered.compile(), constants
    _programs[key] = executable, held
    while len(_programs) > _MAX_PROGRAMS:
        _programs.popitem(last=False)
    return executable(arrays)


def jit_arrays(function: Callable[..., Any], inputs: Any) -> tuple[Any, dict[int, Any]]:
    """`function` as a jitted function of the arrays in `inputs`, and those arrays."""
    merge, arrays = split_arrays(inputs)
    return jax.jit(lambda arrays: function(*merge(arrays))), arrays


def _constants(program: Any) -> Iterator[Any]:
    """The arrays in a jaxpr. Newer JAX leaves the large ones out of the lowered text."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (
            x.val for x in equation.invars if isinstance(x, Literal) and np.ndim(x.val)
        )
        for inner in jaxprs_in_params(equation.params):
            yield from _constants(inner)
    yield from (x.val for x in getattr(program, "outvars", ()) if isinstance(x, Literal))


def _digest(arrays: list[Any]) -> bytes:
    digest = hashlib.sha256()
    for x in arrays:
        is_key = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(x) if is_key else x).tobytes())
    return digest.digest()

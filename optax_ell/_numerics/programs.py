"""What a traced program holds that its text doesn't show."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_ell._numerics.checks import is_key


class Contents(NamedTuple):
    """Those of a jaxpr and of all the jaxprs within it."""

    constants: list[Any]
    # On a TPU, a `pure_callback` shows neither in the effects nor by name in the text.
    callbacks: list[Any]
    placements: list[Any]  # Meshes, shardings and devices. The text has only their shapes.


def contents_of(program: Any) -> Contents:
    found, programs = Contents([], [], []), [program]
    for part in programs:  # It grows on the way.
        found.constants.extend(getattr(part, "consts", ()))
        for equation in part.eqns:
            found.constants.extend(x.val for x in equation.invars if hasattr(x, "val"))
            if "callback" in equation.primitive.name:
                found.callbacks.append(equation)
            for x in _unnested(equation.params):
                if isinstance(x, (jax.sharding.Mesh, jax.sharding.Sharding, jax.Device)):
                    found.placements.append(x)
                elif hasattr(x, "eqns"):
                    programs.append(x)
    return found


def _unnested(option: Any) -> Iterator[Any]:
    """Newer JAX keeps some jaxprs in a primitive's `params`, or in a traced function."""
    inner = getattr(option, "params", option)
    if isinstance(inner, dict | tuple | list):
        for part in inner.values() if isinstance(inner, dict) else inner:
            yield from _unnested(part)
    else:
        yield option.jaxpr if isinstance(option, jax.stages.Traced) else option


def all_same(programs: list[Any]) -> bool:
    same = lambda x, y: x is y or bytes_of(x) == bytes_of(y)
    first, *others = (contents_of(x).constants for x in programs)
    same_text = len(set(map(text_of, programs))) == 1
    return same_text and all(all(map(same, first, x)) for x in others)


def text_of(x: Any) -> str:
    """Less the addresses of functions, which differ from one trace to the next."""
    return re.sub(r" at 0x\w+", "", str(x))


def bytes_of(x: Any) -> bytes:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(x) if is_key(x) else x).tobytes()

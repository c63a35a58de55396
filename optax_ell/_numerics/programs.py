"""What a traced program holds that its text doesn't show."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_ell._numerics.checks import is_key


def same_program(a: Any, b: Any) -> bool:
    same = lambda x, y: x is y or bytes_of(x) == bytes_of(y)
    return text_of(a) == text_of(b) and all(map(same, constants_of(a), constants_of(b)))


def text_of(x: Any) -> str:
    """Less the addresses of functions, which differ from one trace to the next."""
    return re.sub(r" at 0x\w+", "", str(x))


def _programs_within(program: Any) -> Iterator[Any]:
    """A jaxpr and all the jaxprs within it."""
    yield program
    for option in _options(program):
        if hasattr(option, "eqns"):
            yield from _programs_within(option)


def _options(program: Any) -> Iterator[Any]:
    """The static parameters of a jaxpr's equations, and those nested in them."""
    for equation in program.eqns:
        yield from _unnested(equation.params)


def _unnested(option: Any) -> Iterator[Any]:
    """Newer JAX keeps some jaxprs in a primitive's `params`, or in a traced function."""
    inner = getattr(option, "params", option)
    if isinstance(inner, dict | tuple | list):
        for part in inner.values() if isinstance(inner, dict) else inner:
            yield from _unnested(part)
    else:
        yield option.jaxpr if isinstance(option, jax.stages.Traced) else option


def constants_of(program: Any) -> list[Any]:
    parts = list(_programs_within(program))
    atoms = (x for part in parts for equation in part.eqns for x in equation.invars)
    literals = [x.val for x in atoms if hasattr(x, "val")]
    return [x for part in parts for x in getattr(part, "consts", ())] + literals


def bytes_of(x: Any) -> bytes:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(x) if is_key(x) else x).tobytes()


def placements(program: Any) -> tuple[Any, ...]:
    """The meshes, shardings and devices in a program. The text has only their shapes."""
    kinds = jax.sharding.Mesh, jax.sharding.Sharding, jax.Device
    options = (x for part in _programs_within(program) for x in _options(part))
    return tuple(x for x in options if isinstance(x, kinds))


def callbacks(program: Any) -> list[Any]:
    """On a TPU, a `pure_callback` shows neither in the effects nor by name in the text."""
    equations = (x for part in _programs_within(program) for x in part.eqns)
    return [x for x in equations if "callback" in x.primitive.name]

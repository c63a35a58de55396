"""Gradients at several points near one, from a single compiled copy of the loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import combine, dot
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.spectrum import Spectrum


class Probe(NamedTuple):
    offset: Vector
    wanted: jax.Array
    polished: bool = True  # Whether it starts from the polished point, or from the point.


class Sight(NamedTuple):
    """What a probe saw. The figures of one that wasn't wanted are inf."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    rise: jax.Array  # The slope along the offset, times its length; inf outside the domain.
    sloped: Vector  # The coordinates that have a slope there.


def take_probes(local: Local, found: Spectrum, probes: Any) -> Any:
    """Replaces each `Probe` in a pytree by its `Sight`."""

    def visit(probe: Probe) -> Sight:
        polish = jnp.asarray(probe.polished, local.dtype), found.polish
        there = local.place(combine(polish, (1, probe.offset)))
        offset = probe.offset
        if local.box is not None:  # A way down that leaves the box is none.
            offset = combine((1, there), (-1, local.place(combine(polish))))

        def evaluate() -> Sight:
            value, grad = local.evaluate(there)
            rise = dot(grad, offset)
            rise = jnp.where(jnp.isfinite(value + rise), rise, np.inf)
            slope = local.along(found.directions, grad)
            return Sight(value, slope, rise, [g != 0 for g in grad])

        never = jnp.full((), np.inf, local.dtype)
        slope, sloped = found.slope + never, optax.tree.zeros_like(local.held)
        return lazy_where(probe.wanted, evaluate, Sight(never, slope, never, sloped))

    flat, structure = jax.tree.flatten(probes, lambda x: isinstance(x, Probe))
    sights = jax.lax.map(visit, jax.tree.map(lambda *xs: jnp.stack(xs), *flat))
    row = lambda i: jax.tree.map(lambda x: x[i], sights)
    return jax.tree.unflatten(structure, map(row, range(len(flat))))

"""Gradients at several points near one, from a single compiled copy of the loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import combine
from optax_ell._solution.local import Local, Vector
from optax_ell._solution.spectrum import Spectrum


class Probe(NamedTuple):
    """The point at an offset of `factor`·`vector`, to be evaluated if that is `wanted`."""

    vector: Vector
    wanted: jax.Array
    factor: float = 1.0
    shifted: bool = True  # Whether the offset is added to the spectrum's `shift`.


class ProbeResult(NamedTuple):
    """The numbers are inf for a probe that was not wanted."""

    value: jax.Array
    slope: jax.Array  # Along each direction of the spectrum.
    rise: jax.Array  # The slope along the offset, times its length; inf outside the domain.
    sloped: Vector  # The coordinates that have a slope there.


def take_probes(local: Local, spectrum: Spectrum, probes: Any) -> Any:
    """Replaces each `Probe` in a pytree by its `ProbeResult`."""
    flat, structure = jax.tree.flatten(probes, lambda x: isinstance(x, Probe))
    # Several probes share a vector. Storing it once saves copies of the parameters.
    distinct = {id(x.vector): x.vector for x in flat}
    vectors = jax.tree.map(lambda *xs: jnp.stack(xs), *distinct.values())

    def visit(entry: Any) -> ProbeResult:
        index, wanted, factor, shifted = entry
        offset = combine((factor, [x[index] for x in vectors]))
        shift = shifted, spectrum.shift
        way = combine(shift, (1, offset))
        there = local.place(way)
        if local.box is not None:  # Only the part of the way inside the box counts.
            offset = combine((1, local.confine(way)), (-1, local.confine(combine(shift))))

        def evaluate() -> ProbeResult:
            value, grad = local.evaluate(there)
            slope_along = lambda u: local.slope(grad, u, spectrum.only_rounding)
            rise = slope_along(offset)
            rise = jnp.where(jnp.isfinite(value + rise), rise, np.inf)
            slope = local.each(slope_along, spectrum.directions)
            return ProbeResult(value, slope, rise, [g != 0 for g in grad])

        inf = jnp.full((), np.inf, local.dtype)
        slope, sloped = spectrum.slope + inf, optax.tree.zeros_like(local.active)
        return lazy_where(wanted, evaluate, ProbeResult(inf, slope, inf, sloped))

    entries = (
        np.array([[*distinct].index(id(x.vector)) for x in flat], np.int32),
        jnp.stack([x.wanted for x in flat]),
        np.array([x.factor for x in flat], local.dtype),
        np.array([x.shifted for x in flat], local.dtype),
    )
    results = jax.lax.map(visit, entries)
    row = lambda i: jax.tree.map(lambda x: x[i], results)
    return jax.tree.unflatten(structure, map(row, range(len(flat))))

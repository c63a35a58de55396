"""Gradients some way off a point, for what Newton's model can't see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import all_true, combine
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.noise import SIGMAS, Noise
from optax_ell._solution.probes import Probe
from optax_ell._solution.spectrum import TOLERANCE, Spectrum, allowance, extent

_NEAR, _FAR = 8, 32  # How far to look: in allowances, and in Newton steps that are long.


class Outlooks(NamedTuple):
    """A `Probe` each, or its `Sight`. At an ordinary minimum none is wanted."""

    beyond: Any  # A long Newton step.
    onwards: Any  # Downhill, where the curvature changes fast.
    left: Any  # Both ways along the flat directions.
    right: Any
    home: Any  # Halfway to 0 along those; nearly there if a coordinate has no curvature.
    larger: Any  # In all coordinates, if the loss is tiny.
    doubled: Any


class Surroundings(NamedTuple):
    turns: jax.Array  # Whether the slope has turned far beyond the step, if that is long.
    inflects: jax.Array  # Whether the loss falls on where its curvature changes fast.
    tilt: jax.Array  # The fall along flat directions, over a parameter's size.
    drop: jax.Array  # The fall along them, halfway to 0.
    fades: jax.Array  # Whether a tiny loss only shrinks as all parameters grow.
    stranded: Vector  # The coordinates that have no effect here, but have one near 0.


def outlooks(local: Local, found: Spectrum, value: Any, height: Any) -> Outlooks:
    """Where to look."""
    bent, flat = _strides(found)
    downhill = lambda x: lift(jnp.where(found.slope > 0, -x, x), found.directions)
    allowed = allowance(local, found.size, TOLERANCE)
    curvature = jnp.where(found.convex, found.curvature, np.inf)
    move = -found.slope / curvature
    steps = [lift(x, found.directions) for x in (move, jnp.where(found.bent, move, 0))]

    def far(step: Any, bent: Any, allowed: Any, x: Any) -> jax.Array:
        """A curvature that is fading tells no size, so that part is held against x."""
        long = (abs(step) > allowed) | (abs(bent) > TOLERANCE * abs(x))
        return jnp.where(long, _FAR * step, 0)

    beyond = jax.tree.map(far, *steps, allowed, local.x)
    # Whatever its unit, an entry is near 0 at a thousandth of its size.
    small = lambda x: jnp.where(x == 0, 1, jnp.minimum(abs(x) / 100, 1)) / 10
    scaled = jax.tree.map(lambda x, scale: x / scale / scale, local.x, found.scale)
    parts = local.along(found.directions, scaled)
    out = lift(jnp.where(flat > 0, parts, 0), found.directions)
    home = lambda dead, x, out, noise: jnp.where(dead, noise * small(x) - x, -out / 2)
    homewards = jax.tree.map(home, found.dead, local.x, out, local.noise(0))
    aside, any_flat = downhill(flat), flat.any()
    tiny = (value > 0) & (value <= TOLERANCE**2 * height)
    return Outlooks(
        beyond=Probe(beyond, extent(beyond, allowed) > 0),
        onwards=Probe(downhill(bent), bent.any()),
        left=Probe(aside, any_flat),
        right=Probe(combine((-1, aside)), any_flat),
        home=Probe(homewards, any_flat),
        larger=Probe(combine((0.1, local.x)), tiny),
        doubled=Probe(local.x, tiny),
    )


def survey(found: Spectrum, noise: Noise, value: Any, seen: Outlooks) -> Surroundings:
    """What the `outlooks` have shown, beyond what noise could."""
    bent_blur, flat_blur = (SIGMAS * jnp.sum(noise.slope * x) for x in _strides(found))
    larger = seen.larger.value

    def stranded(dead: jax.Array, a: jax.Array, b: jax.Array, c: jax.Array) -> jax.Array:
        """An unused parameter has no slope anywhere, but not all of them can be unused."""
        return dead & ~(a & b) & (c | all_true(found.dead))

    slopes = seen.left.sloped, seen.right.sloped, seen.home.sloped
    fall = -jnp.minimum(seen.left.rise, seen.right.rise)
    return Surroundings(
        turns=seen.beyond.rise > 0,
        inflects=seen.onwards.rise < -bent_blur,
        tilt=(fall - flat_blur) / (_NEAR * TOLERANCE),
        # A loss that can reach 0, as a hinge can, does so at once.
        fades=(larger > 0) & (larger < value / 2) & (seen.doubled.value <= larger),
        drop=value - seen.home.value - SIGMAS * noise.value,
        stranded=jax.tree.map(stranded, found.dead, *slopes),
    )


def _strides(found: Spectrum) -> tuple[jax.Array, jax.Array]:
    """How far to go along each direction that is bent, and along each that is flat."""

    def strides(chosen: jax.Array) -> jax.Array:
        count = jnp.maximum(jnp.sum(chosen, dtype=found.unit.dtype), 1)
        return jnp.where(chosen, _NEAR * found.unit / jnp.sqrt(count), 0)

    return strides(found.bent), strides(~found.bent & ~found.convex)

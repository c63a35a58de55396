"""Gradients some way off a point, for what Newton's model can't see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import all_true, combine, dot, tree_where
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.newton import Newton
from optax_ell._solution.noise import SIGMAS, Noise
from optax_ell._solution.spectrum import TOLERANCE, Spectrum

_NEAR, _FAR = 8, 32  # How far to look: in allowances, and in Newton steps that are long.


class Surroundings(NamedTuple):
    turns: jax.Array  # Whether the slope has turned far beyond a long step.
    inflects: jax.Array  # Whether the loss falls on where its curvature changes fast.
    tilt: jax.Array  # The fall along flat directions, over a parameter's size.
    fades: jax.Array  # Whether a tiny loss only shrinks as all parameters grow.
    stranded: Vector  # The coordinates that have no effect here, but have one near 0.


class _Sight(NamedTuple):
    value: jax.Array
    rise: jax.Array  # The slope along an offset, times its length; inf outside the domain.
    sloped: Vector  # The coordinates that have a slope there.


def look_around(
    local: Local,
    found: Spectrum,
    noise: Noise,
    newton: Newton,
    value: jax.Array,
    height: jax.Array,
) -> Surroundings:
    """Takes up to six gradients; none at an ordinary minimum."""
    bent = (found.first > 0) & (abs(found.curvature - found.first) > found.first / 10)
    flat = ~bent & ~newton.pinned

    def downhill(chosen: jax.Array) -> tuple[Vector, jax.Array]:
        """An offset along the `chosen` directions, and the rise that noise could give."""
        count = jnp.maximum(jnp.sum(chosen, dtype=local.dtype), 1)
        lengths = jnp.where(chosen, _NEAR * found.unit / jnp.sqrt(count), 0)
        offset = lift(jnp.where(noise.mean_slope > 0, -lengths, lengths), found.directions)
        return offset, SIGMAS * jnp.sum(noise.slope * lengths)

    (onwards, bent_blur), (aside, flat_blur) = downhill(bent), downhill(flat)
    far = lambda step, allowed: jnp.where(abs(step) > allowed, _FAR * step, 0)
    beyond = jax.tree.map(far, newton.step, newton.allowed)
    home = lambda dead, x, noise: jnp.where(dead, noise / 10 - x, 0)
    tiny = (value > 0) & (value <= TOLERANCE**2 * height)
    ahead, left, right, near_zero, larger, doubled = _look(
        local,
        found,
        (tree_where(newton.near, onwards, beyond), bent.any() | ~newton.near),
        (aside, flat.any()),
        (combine((-1, aside)), flat.any()),
        (jax.tree.map(home, found.dead, local.x, local.noise(0)), flat.any()),
        (combine((0.1, local.x)), tiny),
        (local.x, tiny),
    )

    def stranded(dead: jax.Array, a: jax.Array, b: jax.Array, c: jax.Array) -> jax.Array:
        """An unused parameter has no slope anywhere, but not all of them can be unused."""
        return dead & ~(a & b) & (c | all_true(found.dead))

    slopes = left.sloped, right.sloped, near_zero.sloped
    return Surroundings(
        turns=ahead.rise > 0,
        inflects=ahead.rise < -bent_blur,
        tilt=(-jnp.minimum(left.rise, right.rise) - flat_blur) / (_NEAR * TOLERANCE),
        # A loss that can reach 0, as a hinge can, does so at once.
        fades=(larger.value > 0)
        & (larger.value < value / 2)
        & (doubled.value <= larger.value),
        stranded=jax.tree.map(stranded, found.dead, *slopes),
    )


def _look(local: Local, found: Spectrum, *ways: tuple[Vector, jax.Array]) -> list[_Sight]:
    """Takes each (offset, wanted) from the polished point. What isn't wanted is skipped."""

    def visit(way: tuple[Vector, jax.Array]) -> _Sight:
        offset, wanted = way

        def evaluate() -> _Sight:
            value, grad = local.evaluate(
                local.place(combine((1, found.polish), (1, offset)))
            )
            rise = dot(grad, offset)
            rise = jnp.where(jnp.isfinite(value + rise), rise, np.inf)
            return _Sight(value, rise, [g != 0 for g in grad])

        never = jnp.full((), np.inf, local.dtype)
        unseen = _Sight(never, never, optax.tree.zeros_like(local.held))
        return lazy_where(wanted, evaluate, unseen)

    sights = jax.lax.map(visit, jax.tree.map(lambda *xs: jnp.stack(xs), *ways))
    return [jax.tree.map(lambda x, i=i: x[i], sights) for i in range(len(ways))]

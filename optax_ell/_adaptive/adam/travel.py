"""A learning rate from the distance that the parameters have moved since their start.

The idea is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import largest

_DECAY_DELAY = 750  # Unless it is raised, the distance decays as 1/√(_DECAY_DELAY + steps).
_MIN_DISTANCE, _MAX_DISTANCE = 1e-30, 1e12


class Persistence(NamedTuple):
    """The two scalars of a `DistanceEstimate`. A state with no origin has no distance."""

    over_ten: jax.Array  # The progress.
    over_hundred: jax.Array  # Minus the distance.

    @classmethod
    def initial(cls, dtype: Any) -> "Persistence":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    @property
    def distance(self) -> jax.Array:
        return -self.over_hundred


class DistanceEstimate(NamedTuple):
    """How far a run has moved from `origin` in a direction that is still downhill."""

    origin: optax.Params
    progress: jax.Array  # Σ rate·⟨g, origin − x⟩ over the steps.
    distance: jax.Array

    @classmethod
    def load(
        cls, origin: optax.Params, saved: Persistence, x: optax.Params, rate: jax.Array
    ) -> "DistanceEstimate":
        """The saved estimate or, if there is none, one that starts at `x` with `rate`."""
        resumed = cls(origin, saved.over_ten, saved.distance)
        new = cls(x, jnp.zeros_like(rate), rate)
        return optax.tree.where(resumed.distance > 0, resumed, new)

    def save(self) -> Persistence:
        distance = jnp.clip(self.distance, _MIN_DISTANCE, _MAX_DISTANCE)
        return Persistence(self.progress, -distance)

    def observe(
        self,
        x: optax.Params,
        grad: optax.Updates,
        rms_grad: Callable[[], optax.Updates],
        rate: jax.Array,
        count: jax.Array,
    ) -> "DistanceEstimate":
        """Adds the `count`th step, which follows `grad` from `x` at about `rate`.

        While gradients keep their direction, the estimate is half of the distance that
        a typical entry has moved. Noise and overshooting reduce it.
        """

        def map_offset(f: Callable[..., jax.Array], *trees: Any) -> Any:
            """f(origin − x, ...), but 0 for unmoved entries, which may be infinite."""
            one = lambda a, b, *more: jnp.where(a == b, 0, f(a - b, *more))
            return jax.tree.map(one, self.origin, x, *trees)

        def total(f: Callable[..., jax.Array], tree: Any) -> jax.Array:
            terms = jax.tree.leaves(map_offset(f, tree))
            return sum(map(jnp.sum, terms), jnp.zeros_like(rate))

        alignment = total(lambda offset, g: jnp.real(jnp.conj(offset) * g), grad)
        progress = self.progress + rate * alignment
        decayed = self.distance * (1 - 0.5 / (_DECAY_DELAY + count))

        def estimate() -> jax.Array:
            full_alignment = total(lambda offset, g: abs(offset) * g, rms_grad())
            found = progress / jnp.where(full_alignment > 0, full_alignment, 1)
            # A gradient that pushes against a projection adds progress for ever, though
            # nothing moves. So the estimate rises no higher than the largest offset.
            capped = lambda: jnp.clip(largest(map_offset(jnp.abs)), decayed, found)
            return lazy_where(found > decayed, capped, decayed)

        distance = lazy_where(progress > 0, estimate, decayed)
        return DistanceEstimate(self.origin, progress, distance)

    def halved(self) -> "DistanceEstimate":
        """Halves the distance, and also the progress, which would otherwise restore it."""
        progress = jnp.minimum(self.progress, self.progress / 2)
        return DistanceEstimate(self.origin, progress, self.distance / 2)

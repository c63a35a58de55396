"""The rate that the distance travelled calls for.

The idea is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import largest, tree_where

_DELAY = 750  # Left alone, the distance falls as 1/√(_DELAY + steps).
_SHORTEST, _LONGEST = 1e-30, 1e12


class Persistence(NamedTuple):
    """The two numbers of a `Travel`, under the names by which checkpoints match them.

    Neither is negative until there is an origin, which format 0.2 did not keep.
    """

    over_ten: jax.Array  # The progress.
    over_hundred: jax.Array  # Minus the distance.

    @classmethod
    def initial(cls, dtype: Any) -> "Persistence":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    @property
    def distance(self) -> jax.Array:
        return -self.over_hundred


class Travel(NamedTuple):
    """How far a run has come with its gradients still pointing onwards."""

    origin: optax.Params
    progress: jax.Array  # Σ rate·⟨g, origin − x⟩ over the steps.
    distance: jax.Array

    @classmethod
    def load(
        cls, origin: optax.Params, saved: Persistence, x: optax.Params, rate: jax.Array
    ) -> "Travel":
        """The saved travel. If there is none, one that sets out from `x` at `rate`."""
        resumed = cls(origin, saved.over_ten, saved.distance)
        return tree_where(resumed.distance > 0, resumed, cls(x, jnp.zeros_like(rate), rate))

    def save(self) -> Persistence:
        return Persistence(self.progress, -jnp.clip(self.distance, _SHORTEST, _LONGEST))

    def observe(
        self,
        x: optax.Params,
        grad: optax.Updates,
        typical_grad: Callable[[], optax.Updates],
        rate: jax.Array,
        count: jax.Array,
    ) -> "Travel":
        """Adds the `count`th step, which follows `grad` from `x` at about `rate`.

        While gradients keep their direction, the estimate is half of the way that a
        typical entry has come. Noise and overshoot take from it.
        """

        def along(f: Callable[..., jax.Array], *trees: Any) -> Any:
            """f(origin − x, ...) where an entry has moved. A frozen one may be infinite."""
            one = lambda a, b, *more: jnp.where(a == b, 0, f(a - b, *more))
            return jax.tree.map(one, self.origin, x, *trees)

        def total(f: Callable[..., jax.Array], tree: Any) -> jax.Array:
            return sum(map(jnp.sum, jax.tree.leaves(along(f, tree))), jnp.zeros_like(rate))

        onwards = total(lambda way, g: jnp.real(jnp.conj(way) * g), grad)
        progress = self.progress + rate * onwards
        fallen = self.distance * (1 - 0.5 / (_DELAY + count))

        def estimate() -> jax.Array:
            most = total(lambda way, g: abs(way) * g, typical_grad())
            found = progress / jnp.where(most > 0, most, 1)
            # Pushing against a projection adds progress without end, but no way.
            capped = lambda: jnp.clip(largest(along(jnp.abs)), fallen, found)
            return lazy_where(found > fallen, capped, fallen)

        return Travel(self.origin, progress, lazy_where(progress > 0, estimate, fallen))

    def halved(self) -> "Travel":
        """Half of the distance, and of the progress that would restore it."""
        progress = jnp.minimum(self.progress, self.progress / 2)
        return Travel(self.origin, progress, self.distance / 2)

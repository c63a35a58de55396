"""The direction of `adaptive_ell_gd`: the gradient, corrected by the last step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_ell._numerics.trees import combine, divide, dot, magnitude, tree_where

# Two steps count as lying on one quadratic if they are conjugate to within this cosine.
_CONJUGATE = 0.1


class Pair(NamedTuple):
    """Unit vectors along a step and the gradient's change over it, or zeros."""

    step: Any
    change: Any
    cosine: jax.Array

    @classmethod
    def of(cls, step: Any, change: Any) -> "Pair":
        return cls(step, change, dot(step, change))

    def direction(self, grad: Any) -> tuple[Any, jax.Array]:
        """−H·grad, where H is memoryless BFGS's inverse Hessian over its ⟨s, y⟩/⟨y, y⟩.

        Also returns the multiple of `step` in it that only corrects that step's length.
        """
        cosine = jnp.where(self.cosine > 0, self.cosine, 1)
        t = -dot(self.step, grad) / cosine
        weight = (2 * t + dot(self.change, grad)) / cosine
        return combine((-1, grad), (-t, self.change), (weight, self.step)), t / cosine

    def following(
        self, step: Any, change: Any, along: jax.Array, stiffness: jax.Array
    ) -> tuple["Pair", jax.Array]:
        """The next pair, and its ‖step‖/‖change‖.

        Less its part `along` this pair, a step starts where an exact line search would
        have left it. On a quadratic, using that step gives conjugate gradients for
        free; elsewhere it would mislead, and the step is used as it was taken.

        Args:
            step: The step just taken.
            change: The gradient's change over it.
            along: The second result of `direction`.
            stiffness: ‖change‖/‖step‖ of this pair, in the units of the new one.
        """
        exact = (
            combine((1, step), (-along, self.step)),
            combine((1, change), (-along * stiffness, self.change)),
        )
        overlap = dot(self.step, exact[1]) ** 2
        conjugate = overlap < _CONJUGATE**2 * stiffness * self.cosine * dot(*exact)
        step, change = tree_where(conjugate, exact, (step, change))
        distance, size = magnitude(step), magnitude(change)
        return Pair.of(divide(step, distance), divide(change, size)), distance / size

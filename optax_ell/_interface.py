"""What the optimizers and the drivers tell each other, beyond Optax's interface."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._numerics.box import Box
from optax_ell._numerics.norm import norm_dtype


class VectorOptimizer(optax.GradientTransformationExtraArgs):
    """An optimizer that treats its parameters as one vector, so leaves can be joined."""


class SearchState(abc.ABC):  # noqa: B024
    """The state of a line search that keeps to a `Box`.

    Its `value` and `grad` are those of the point that its update leads to.
    """


class NewtonStep(NamedTuple):
    """Newton's step and a preconditioner, which an optimality check hands to our search."""

    fresh: jax.Array  # True only for the first update after the check.
    step: optax.Updates
    scale: Any  # The preconditioner: each entry's curvature to the power −1/2.
    value_noise: jax.Array

    @classmethod
    def none(cls, params: optax.Params) -> "NewtonStep":
        zero = jnp.zeros((), norm_dtype(params))
        ones = jax.tree.map(lambda x: jnp.ones_like(x.real, zero.dtype), params)
        return cls(zero > 0, optax.tree.zeros_like(params), ones, zero)


@dataclasses.dataclass(frozen=True)
class DriverLoss:
    """The `value_fn` that a driver passes, with the run's bounds and any Newton step."""

    fun: Callable[[optax.Params], jax.Array]
    box: Box | None
    newton: NewtonStep | None

    def __call__(self, params: optax.Params) -> jax.Array:
        return self.fun(params)

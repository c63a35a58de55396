"""What the optimizers and the drivers tell each other, beyond Optax's interface."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import optax

from optax_ell._numerics.box import Box

NO_REVERSE_MODE = (
    "`jax.grad` can't go through a line search. To differentiate the solution, use "
    "`minimize(..., implicit_diff=True)`. To differentiate the steps, use `jax.jacfwd`, or "
    "`ell_gd`."
)


class VectorOptimizer(optax.GradientTransformationExtraArgs):
    """An optimizer that treats its parameters as one vector, so leaves can be joined."""


class SearchState(abc.ABC):  # noqa: B024
    """The state of a line search that keeps to a `Box`.

    Its `value` and `grad` are those of the point that its update leads to.
    """


@dataclasses.dataclass(frozen=True)
class DriverLoss:
    """The `value_fn` that a driver passes, which knows the bounds of the run."""

    fun: Callable[[optax.Params], jax.Array]
    box: Box | None

    def __call__(self, params: optax.Params) -> jax.Array:
        return self.fun(params)

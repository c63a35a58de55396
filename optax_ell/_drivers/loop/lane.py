"""The state of one run between two steps."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._interface import NewtonStep
from optax_ell._result import Iterate, Pauses, Status

NO_ENDING = -1  # In place of a `Status`, for a lane that could take another step.


class Phase(enum.IntEnum):
    """A lane leaves RUNNING when it has an ending, or when a check is due.

    The check sends it back to RUNNING or on to DONE. With no check it is DONE at once.
    """

    RUNNING = 0
    AWAITING_CHECK = 1
    DONE = 2


class Lane(NamedTuple):
    """Unless the lane is running, `current`, `finite` and `order` are meaningless."""

    phase: jax.Array
    ending: jax.Array  # The `Status` that keeps it from going on, or NO_ENDING.
    current: Iterate  # Where the optimizer is, even if the loss is not finite there.
    finite: jax.Array  # Whether the parameters, loss and gradient are finite there.
    grad: optax.Updates
    order: Any  # Of the rows, in a shuffled stochastic run.
    good: Iterate  # The last point with a finite evaluation, which the run returns.
    pauses: Pauses  # The steps in which the parameters did not move.
    trusts_search: Any = None  # See `evaluators.TrustSearch`.
    newton: NewtonStep | None = None  # See `policies.WithNewtonStep`.

    @property
    def running(self) -> jax.Array:
        return self.phase == int(Phase.RUNNING)

    @property
    def awaiting_check(self) -> jax.Array:
        return self.phase == int(Phase.AWAITING_CHECK)

    @property
    def done(self) -> jax.Array:
        return self.phase == int(Phase.DONE)

    @property
    def has_ending(self) -> jax.Array:
        return self.ending != NO_ENDING

    def ended_as(self, status: Status) -> jax.Array:
        return self.ending == int(status)

    def end_if(self, condition: Any, status: Status) -> "Lane":
        return self._replace(ending=jnp.where(condition, int(status), self.ending))

    def enter_if(self, condition: Any, phase: Phase) -> "Lane":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))

"""What the loop minimizes, and the deterministic case of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.loop.optimizer import has_line_search, stored_evaluation
from optax_ell._drivers.loop.packing import Packing
from optax_ell._drivers.setup.problem import Evaluation, Loss, differentiate, position
from optax_ell._drivers.setup.settings import Settings, params_of
from optax_ell._interface import SearchState, VectorOptimizer
from optax_ell._numerics.box import Box
from optax_ell._numerics.closures import guarded
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import all_finite, tree_equal
from optax_ell._result import Iterate, Pauses, Status


class Objective:
    """A loss on packed parameters, within a box. `MiniBatches` is the stochastic case.

    Attributes:
        tol: The gradient norm to reach, or None.
        has_line_search: Whether the optimizer has one anywhere in its chain.
        has_own_search: Whether it is `ell_lbfgs` or `adaptive_ell_gd`, in no chain or
            wrapper, on a loss that stays the same.
    """

    stochastic = False

    def __init__(
        self, loss: Loss, settings: Settings, start: Any, box: Box | None, tol: Any
    ) -> None:
        params, optimizer = params_of(start), settings.optimizer
        self.packing = Packing(optimizer, params)
        self.box = box and Box(*map(self.packing.pack, box.like(position(params))))
        self.loss, self.settings, self.tol, self.unpacked_box = loss, settings, tol, box
        self.blank_state = jax.eval_shape(lambda: optimizer.init(self.packing.pack(params)))
        self.has_line_search = has_line_search(self.blank_state)
        self.has_own_search = (
            isinstance(self.blank_state, SearchState)
            and isinstance(optimizer, VectorOptimizer)
            and not self.stochastic
        )

    # Evaluating.

    def order(self, step: jax.Array, previous: Any) -> Any:
        """The order of the rows at this step. `previous` is None at the start of a call."""
        return None

    def value(self, x: Any, step: jax.Array, order: Any) -> jax.Array:
        """The loss that a line search sees during this step."""
        return self._loss(x)[0]

    def evaluate(self, params: Any, step: Any = None, order: Any = None) -> Evaluation:
        return self._differentiate(position(params))

    def stored_search(self, point: Iterate) -> Any:
        """The line search in `point.opt_state` that has stored an evaluation, or None."""
        return stored_evaluation(point.opt_state, point.value.dtype, self.box is not None)

    def free(self, params: Any, grad: optax.Updates) -> optax.Updates:
        """The projected gradient."""
        return grad if self.box is None else self.box.free(position(params), grad)

    def as_point(
        self, evaluation: Evaluation, params: Any, count: Any, opt_state: Any
    ) -> tuple[Iterate, jax.Array, jax.Array]:
        """The point, whether its evaluation is finite, and whether it meets `tol`."""
        value, grad, aux = evaluation
        norm = tree_norm(self.free(params, grad))
        finite = jnp.isfinite(value) & jnp.isfinite(norm.mantissa)
        point, met = self.test_tol(
            Iterate(params, value, norm.value, count, opt_state, aux)
        )
        return point, finite, finite & met

    def show(self, point: Iterate) -> Iterate:
        """The point as a user sees it: unpacked, and with the `aux` that belongs to it."""
        if point.aux is not None and self.stored_search(point) is not None:
            point = point._replace(aux=self._loss(point.params)[1])
        return self.packing.unpack(point)

    def guard(self, compute: Callable[[], tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
        """Keeps failed steps out of reverse mode, which no line search has anyway."""
        return compute() if self.has_line_search else guarded(compute)

    # The endings that need no optimality check.

    def test_tol(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        """The point as it should be reported, and whether it meets `tol`."""
        if self.tol is None:
            return point, jnp.zeros((), bool)
        tol = jnp.asarray(self.tol).astype(point.grad_norm.dtype)
        return point, (point.grad_norm <= tol) & (jnp.asarray(self.tol) > 0)

    def is_stuck(self, unmoved: jax.Array, new_state: Any, old_state: Any) -> jax.Array:
        """Whether every further step would repeat this one. With tol = 0, all are taken."""
        suspect = unmoved if self.tol is None else unmoved & (self.tol > 0)
        same_state = lambda: tree_equal(new_state, old_state)
        return lazy_where(suspect, same_state, jnp.zeros((), bool))

    def status_after_last_step(self, point: Iterate, pauses: Pauses) -> jax.Array:
        # Accumulation and warm-up pause too, so only a longer pause than any is a stall.
        stalled = pauses.current > pauses.longest_ended
        status = jnp.where(stalled, int(Status.STALLED), int(Status.MAX_STEPS))
        if self.tol is None:
            return status
        # With tol = 0, a zero gradient doesn't end the run, but it is a success.
        return jnp.where(point.grad_norm == 0, int(Status.CONVERGED), status)

    def has_risen(self, start: Iterate, order: Any, end: Iterate) -> Any:
        return False  # A message reads this from the exact values in the trace.

    def _loss(self, x: Any, *inputs: Any) -> tuple[jax.Array, Any]:
        return self.loss(self.packing.unpack(x), *inputs)

    def _differentiate(self, x: Any, *inputs: Any) -> Evaluation:
        def compute() -> tuple[Evaluation, jax.Array]:
            evaluation = differentiate(self._loss, x, *inputs)
            return evaluation, all_finite(evaluation[:2])

        return self.guard(compute)[0]

"""What the loop minimizes, and the deterministic case of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_ell._drivers.door.problem import Evaluation, Loss, differentiate, position
from optax_ell._drivers.door.settings import Settings, params_of
from optax_ell._drivers.loop.optimizer import has_line_search, stored_evaluation
from optax_ell._drivers.loop.packing import Packing
from optax_ell._interface import SearchState, VectorOptimizer
from optax_ell._numerics.box import Box
from optax_ell._numerics.closures import guarded
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.trees import all_finite
from optax_ell._result import Iterate


class Objective:
    """A loss on packed parameters, within a box. `tol` is None if none is to be met.

    A line search stores the evaluation at the point that it has chosen. If it is ours and
    stands alone, that is `certain`. Otherwise a wrapper may have moved the point, so it is
    taken on trust until a review finds it false.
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
        self.searches = has_line_search(self.blank_state)
        ours = isinstance(self.blank_state, SearchState)
        self.certain = (
            ours and isinstance(optimizer, VectorOptimizer) and not self.stochastic
        )

    def order(self, step: jax.Array, previous: Any) -> Any:
        """The order of the rows at this step. `previous` is None at the start of a call."""
        return None

    def value(self, x: Any, step: jax.Array, order: Any) -> jax.Array:
        """The loss that a line search sees during this step."""
        return self._loss(x)[0]

    def evaluate(self, params: Any, step: Any = None, order: Any = None) -> Evaluation:
        return self._differentiate(position(params))

    def stored(self, point: Iterate) -> Any:
        """The line search in `point.opt_state` whose word can be taken, or None."""
        return stored_evaluation(point.opt_state, point.value.dtype, self.box is not None)

    def recall(
        self, point: Iterate, trusting: jax.Array, evaluate: Callable[[], Evaluation]
    ) -> Evaluation:
        """The evaluation that `point.opt_state` has stored, or else `evaluate()`."""
        search = self.stored(point)
        if search is None:
            return evaluate()
        value = search.value.astype(point.value.dtype)
        stored = Evaluation(value, optax.tree.conj(search.grad), point.aux)
        if self.certain:
            return stored
        return lazy_where(~(jnp.isfinite(value) & trusting), evaluate, stored)

    def free(self, params: Any, grad: optax.Updates) -> optax.Updates:
        """The projected gradient."""
        return grad if self.box is None else self.box.free(position(params), grad)

    def judge(self, point: Iterate) -> tuple[Iterate, jax.Array]:
        """The point as it should be reported, and whether it meets `tol`."""
        if self.tol is None:
            return point, jnp.zeros((), bool)
        tol = jnp.asarray(self.tol).astype(point.grad_norm.dtype)
        return point, (point.grad_norm <= tol) & (jnp.asarray(self.tol) > 0)

    def show(self, point: Iterate) -> Iterate:
        """The point as a user sees it: unpacked, and with the `aux` that belongs to it."""
        if point.aux is not None and self.stored(point) is not None:
            point = point._replace(aux=self._loss(point.params)[1])
        return self.packing.unpack(point)

    def guard(self, compute: Callable[[], tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
        """Keeps failed steps out of reverse mode, which no line search has anyway."""
        return compute() if self.searches else guarded(compute)

    def _loss(self, x: Any, *inputs: Any) -> tuple[jax.Array, Any]:
        return self.loss(self.packing.unpack(x), *inputs)

    def _differentiate(self, x: Any, *inputs: Any) -> Evaluation:
        def compute() -> tuple[Evaluation, jax.Array]:
            evaluation = differentiate(self._loss, x, *inputs)
            return evaluation, all_finite(evaluation[:2])

        return self.guard(compute)[0]

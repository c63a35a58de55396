"""When a deterministic run halts to have its point reviewed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._drivers.loop.step import Carry
from optax_ell._numerics.trees import all_true
from optax_ell._result import Iterate, Result, Status
from optax_ell._solution.krylov import MAX_PRODUCTS
from optax_ell._solution.spectrum import TOLERANCE, WHOLE
from optax_ell._solution.verdict import Verdict, height_of

MAX_REVIEWS = 12  # In a scan. Before they are used up, a run is sent on to its very end.
FIRST_TOL = 1e-5


class Terms(NamedTuple):
    """A lane halts at a gradient norm of `halt_norm`, or after `patience` idle steps.

    One that takes advice has less patience, since Newton's step can finish it. It also
    halts at a lopsided start, after a failed search, and once its steps have cost as much
    as two reviews. And it halts when the advice is outdated: the scales of a plateau that
    it has left would make it crawl, and drift along any symmetry.
    """

    halt_norm: jax.Array
    patience: jax.Array
    idle: jax.Array  # Steps since the value fell or, with no advice, the norm halved.
    value: jax.Array  # The value when it last fell.
    grad_norm: jax.Array  # The norm at the last step that was not idle.
    # Both figures where this call, or the one it resumes, began.
    origin: tuple[jax.Array, jax.Array]
    best_value: jax.Array  # The lowest value, and
    best_gain: jax.Array  # the least gain from Newton's step, that a review has found.
    outdated: jax.Array  # A value far below any that the last review foresaw.
    reviewed_at: jax.Array
    reviews: jax.Array
    halted: jax.Array  # Whether the run would have gone on, but for a review.
    open: jax.Array  # Whether the end of the run is yet to be reviewed.
    notes: jax.Array

    @classmethod
    def first(cls, carry: Carry, start: Any) -> "Terms":
        value, norm = jax.lax.stop_gradient((carry.good.value, carry.good.grad_norm))
        origin, idle = (value, norm), jnp.int32(0)
        if isinstance(start, Result):
            origin = start.trace.value[0], start.trace.grad_norm[0]
        elif carry.advice is not None:  # Unlike units are best learned before any step.
            idle += _is_lopsided(carry.grad, norm).astype(np.int32)
        return cls(
            halt_norm=jnp.full_like(norm, FIRST_TOL),
            patience=jnp.int32(16 if carry.advice is None else 1),
            idle=idle,
            value=value,
            grad_norm=norm,
            origin=origin,
            best_value=jnp.full_like(value, np.inf),
            best_gain=jnp.full_like(norm, np.inf),
            outdated=jnp.full_like(value, -np.inf),
            reviewed_at=carry.good.num_steps,
            reviews=jnp.int32(0),
            halted=jnp.zeros((), bool),
            open=carry.status != int(Status.NON_FINITE),
            notes=jnp.int32(0),
        )

    def watch(self, carry: Carry, stepped: jax.Array) -> tuple[Carry, "Terms"]:
        """Takes note of a step, and halts the lanes that are due."""
        value, norm = jax.lax.stop_gradient((carry.good.value, carry.good.grad_norm))
        advised = carry.advice is not None
        height = height_of(self.value, self.origin[0]) if advised else abs(self.value)
        fell = value < self.value - 8 * jnp.finfo(value.dtype).eps * height
        busy = fell if advised else fell | (norm < self.grad_norm / 2)
        idle = jnp.where(busy, 0, self.idle + stepped.astype(np.int32))
        due = (norm <= self.halt_norm) | (idle >= self.patience)
        if advised:  # Newton's step also helps a search that has failed, or crawls.
            due |= stepped & (carry.pauses.current > 0)
            due |= value < self.outdated
            due |= carry.good.num_steps - self.reviewed_at >= 2 * _review_cost(carry.grad)
        due &= carry.status == int(Status.MAX_STEPS)  # Not amid a failed step.
        return carry._replace(running=carry.running & ~due), self._replace(
            idle=idle,
            value=jnp.where(fell, value, self.value),
            grad_norm=jnp.where(busy, norm, self.grad_norm),
            halted=self.halted | (carry.running & due),
        )

    def after(
        self, point: Iterate, verdict: Verdict, *, advised: bool, in_scan: bool
    ) -> "Terms":
        """After a review: ask for the gradient of a precise minimum, or wait longer."""
        share = jnp.clip(0.1 / verdict.distance, 1e-4, 1e-2)
        reached = point.grad_norm <= self.halt_norm
        halt_norm = jnp.where(reached, point.grad_norm * share, self.halt_norm)
        longer = jnp.where(self.idle >= self.patience, 2 if advised else 4, 1)
        patience, idle = longer * self.patience, self.idle
        if advised:  # From near an isolated minimum, Newton's step should be the last.
            idle = jnp.where(verdict.minimum & ~verdict.flat, patience, 0)
        # A fall that outdated the last review counts as foreseen, so that few can follow.
        fall = jnp.where(point.value < self.outdated, self.best_value - point.value, 0)
        slight = TOLERANCE**2 * height_of(point.value, self.origin[0])
        outdated = point.value - 10 * (verdict.gain + fall) - slight
        # Besides this review, one is kept for a zero gradient and one for the run's end.
        no_more = in_scan & (self.reviews + 3 >= MAX_REVIEWS)
        return self._replace(
            halt_norm=jnp.where(no_more, 0, halt_norm),
            patience=jnp.where(no_more, 2**30, patience),
            idle=idle,
            best_value=jnp.fmin(self.best_value, point.value),
            best_gain=jnp.fmin(self.best_gain, verdict.gain),
            outdated=outdated.astype(point.value.dtype),
            reviewed_at=point.num_steps,
            reviews=self.reviews + 1,
        )


def _count(tree: Any) -> int:
    return sum(x.size for x in jax.tree.leaves(tree))


def _review_cost(grad: Any) -> int:
    """About how many gradients and products with the Hessian a review takes."""
    return 8 + (2 * _count(grad) if _count(grad) <= WHOLE else 3 * MAX_PRODUCTS)


def _is_lopsided(grad: Any, norm: jax.Array) -> jax.Array:
    """Whether a step along `grad` would all but ignore an entry that has a slope."""
    if _count(grad) > WHOLE:  # Some are then small by chance, and a review is dear.
        return jnp.zeros((), bool)
    heard = lambda g: (g == 0) | (abs(g).astype(norm.dtype) >= norm / 1000)
    return ~all_true(jax.tree.map(heard, grad))

"""A quasi-Newton method that follows the learned ℓ. docs/method-search.md explains it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.inputs import searching
from optax_ell._adaptive.lbfgs.memory import Memory
from optax_ell._adaptive.local_ell import end_curvature, fit_exponent, stretch
from optax_ell._adaptive.point import Point
from optax_ell._adaptive.search import search
from optax_ell._adaptive.secant import Outcome, next_pair
from optax_ell._adaptive.trial import Trial
from optax_ell._interface import SearchState
from optax_ell._numerics.checks import check_count, check_flag
from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import cast_like, divide

_CURVATURE_CONDITION = 0.7  # Wolfe's c₂. At 0.9, more poor starts diverge.
_AGREEMENT = 0.3  # Two steps confirm an exponent if their estimates are this close.
# The steps that lower neither the value nor the gradient norm, until the memory is cleared.
# The third time, the optimizer has stalled. Under `minimize` with no `tol`, the driver's
# optimality check usually ends a run before that.
_PATIENCE = 8
_STALLED = 3 * _PATIENCE
_MOVE_ROUNDINGS = 32  # A step that moves the parameters further is not idle.


@SearchState.register
class EllLbfgsState(NamedTuple):
    """The state of `ell_lbfgs`.

    Attributes:
        value: f at the new parameters, for `optax.value_and_grad_from_state`.
        grad: The gradient there, as `jax.grad` gives it.
        memory: The inverse Hessian, times `ell_anchor`.
        ell_anchor: The gradient norm before the last step; 0 before any.
        ell_exponent: The exponent of ℓ that the last step showed, or 0.
        ell_stretch: The multiple of the quasi-Newton step that ℓ suggests next.
        lowest_value: The lowest f so far.
        lowest_grad_norm: The lowest gradient norm since f last fell.
        idle_steps: Grows while steps lower neither of these, and barely move.
        num_trials: The evaluations of f that the last update made.
        stalled: 1 if rounding or the shape of f has ended all progress, else 0. Updates
            are then zero, and evaluate nothing, until the gradient changes.

    >>> import optax_ell as oe
    >>> state = oe.minimize(lambda x: x**4, 100.0, max_steps=3).opt_state
    >>> print(f"{state.ell_exponent:.2f}")  # f″ ∝ |f′|^(2/3)
    0.67
    """

    value: jax.Array
    grad: optax.Updates
    memory: Memory
    ell_anchor: jax.Array
    ell_exponent: jax.Array
    ell_stretch: jax.Array
    lowest_value: jax.Array
    lowest_grad_norm: jax.Array
    idle_steps: jax.Array
    num_trials: jax.Array
    stalled: jax.Array


def ell_lbfgs(
    *,
    memory_size: int = 20,
    learn_exponent: bool = True,
    bounds: tuple[Any, Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS for a deterministic loss whose curvature changes with its gradient.

    Each step's values and slopes show the exponent of a local ℓ(s) ∝ s^rho. That gives
    the curvature at the step's end, where L-BFGS would use its mean. Once two steps
    agree on rho, it also updates the older curvature and lengthens the next step. A
    learned diagonal takes care of badly scaled parameters.

    A step is taken only if f and its gradient are finite there and f has fallen enough,
    so f never rises by more than rounding.

    Like `optax.lbfgs`, `update` needs `params`, `value`, `grad` and `value_fn`, and passes
    on the keywords that `value_fn` names. Put it last in a chain, with nothing before it
    that rescales gradients. Forward-mode derivatives go through it; for reverse mode, use
    `minimize`, which differentiates the minimum.

    Args:
        memory_size: The steps remembered, at most 1,000. The state holds
            2·memory_size + 2 copies of the parameters.
        learn_exponent: If False, hold rho at 0.
        bounds: `(lower, upper)` as in `minimize`, for a loop of your own. Start within
            them, and clip after `optax.apply_updates`, whose sum may round past a bound.

    >>> import jax.numpy as jnp, optax, optax_ell as oe
    >>> f = lambda x: jnp.exp(x) + jnp.exp(1 - x)
    >>> optimizer = oe.ell_lbfgs()
    >>> x = jnp.array(20.0)
    >>> state = optimizer.init(x)
    >>> for _ in range(14):
    ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
    ...     update, state = optimizer.update(
    ...         grad, state, x, value=value, grad=grad, value_fn=f
    ...     )
    ...     x = optax.apply_updates(x, update)
    >>> print(f"{x:.3f}")
    0.500
    """
    memory_size = check_count("memory_size", memory_size, at_least=1, at_most=1000)
    learn_exponent = check_flag("learn_exponent", learn_exponent, static=False)

    def init(params: optax.Params) -> EllLbfgsState:
        scalar = lambda x: jnp.full((), x, norm_dtype(params))
        return EllLbfgsState(
            value=scalar(np.inf),
            grad=jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), params),
            memory=Memory.empty(params, memory_size),
            ell_anchor=scalar(0),
            ell_exponent=scalar(0),
            ell_stretch=scalar(1),
            lowest_value=scalar(np.inf),
            lowest_grad_norm=scalar(np.inf),
            idle_steps=jnp.zeros((), jnp.int32),
            num_trials=jnp.zeros((), jnp.int32),
            stalled=jnp.zeros((), jnp.int32),
        )

    return searching("ell_lbfgs", init, functools.partial(_update, learn_exponent), bounds)


def _update(
    learn_exponent: bool, point: Point, state: EllLbfgsState
) -> tuple[optax.Updates, EllLbfgsState]:
    """Proposes a step, searches along it, and learns from it."""
    stuck = (state.stalled == 1) & point.unchanged_since(state.lowest_grad_norm)
    enabled = point.usable & ~stuck
    drift = jnp.where(enabled & (state.ell_anchor > 0), point.norm / state.ell_anchor, 1)
    memory = state.memory.scaled(drift)
    if point.newton is not None:
        memory = memory.rescaled(
            point.has_newton_step & enabled, point.newton.scale, point.norm
        )
    state = state._replace(memory=memory)

    step = point.free(state.memory.times(divide(point.updates, point.norm)))
    length = tree_norm(step).value
    direction = divide(optax.tree.scale(-1, step), length)
    first = length * state.ell_stretch
    trial, count = search(
        point, direction, first, enabled=enabled, steep=_CURVATURE_CONDITION
    )

    outcome = Outcome.of(point, trial)
    learned = _learn(learn_exponent, point, trial, outcome, state)
    new = _count_idle_steps(point, trial, outcome, enabled, learned)
    restart = enabled & (new.idle_steps > 0) & (new.idle_steps % _PATIENCE == 0)
    stayed = point.value, cast_like(optax.tree.conj(point.grad), state.grad)
    value, grad = optax.tree.where(trial.accepted, (trial.value, trial.grad), stayed)
    return trial.update, new._replace(
        value=value,
        grad=grad,
        memory=new.memory.restarted(restart, guess=new.idle_steps == _PATIENCE),
        ell_anchor=jnp.where(enabled, point.norm, state.ell_anchor),
        num_trials=count,
    )


def _learn(
    learn_exponent: bool, point: Point, trial: Trial, outcome: Outcome, state: EllLbfgsState
) -> EllLbfgsState:
    """Adds the curvature at the step's end to the memory."""
    rho = fit_exponent(trial.end, trial.mean, trial.error)
    rho = jnp.where(trial.accepted & learn_exponent, rho, 0)
    shown = jnp.where(outcome.aligned, rho, 0)
    confirmed = (shown > 0) & (jnp.abs(shown - state.ell_exponent) < _AGREEMENT)
    trusted = jnp.where(confirmed, rho, 0)

    fall = jnp.where(confirmed, outcome.norm / point.norm, 1)
    memory = state.memory.scaled(fall**-trusted)  # All curvature has fallen as ℓ has.
    length = trial.length / end_curvature(rho, trial.end, trial.mean, trial.error)
    pair = next_pair(memory.pair(0), outcome, length, ~confirmed)
    curved = trial.accepted & (pair.cosine > point.eps**2) & jnp.isfinite(pair.length)
    return state._replace(
        memory=memory.with_pair(pair, curved),
        ell_exponent=shown,
        ell_stretch=stretch(trusted),
    )


def _count_idle_steps(
    point: Point, trial: Trial, outcome: Outcome, enabled: jax.Array, state: EllLbfgsState
) -> EllLbfgsState:
    """Counts idle steps. A failed search uses up the patience at once."""
    fell = trial.value < point.lowest - point.noise
    flatter = outcome.norm < state.lowest_grad_norm
    progress = fell | flatter | (trial.extent > _MOVE_ROUNDINGS * point.eps)
    idle = jnp.where(point.continued & (state.stalled == 0), state.idle_steps, 0)
    failed = (idle // _PATIENCE + 1) * _PATIENCE
    idle = jnp.where(trial.accepted, jnp.where(progress, 0, idle + 1), failed)
    idle = jnp.where(enabled, idle, state.idle_steps)

    norm = jnp.where(trial.accepted, outcome.norm, point.norm)
    # A stalled run keeps its own gradient norm, to notice when the loss changes.
    renew = enabled & ((trial.accepted & (fell | flatter)) | (idle >= _STALLED))
    lowest = jnp.where(trial.accepted, jnp.minimum(point.lowest, trial.value), point.lowest)
    stalled = (idle >= _STALLED) | ~jnp.isfinite(point.value + point.norm)
    return state._replace(
        lowest_value=lowest,
        lowest_grad_norm=jnp.where(renew, norm, state.lowest_grad_norm),
        idle_steps=idle,
        stalled=stalled.astype(jnp.int32),
    )

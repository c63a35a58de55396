"""Descent that learns its ℓ on the way. docs/method-search.md explains the method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.inputs import searching
from optax_ell._adaptive.local_ell import fit_exponent, mean_step, stretch
from optax_ell._adaptive.point import Point
from optax_ell._adaptive.search import search
from optax_ell._adaptive.secant import Outcome, Pair, next_pair
from optax_ell._adaptive.trial import Trial
from optax_ell._interface import SearchState
from optax_ell._numerics.checks import check_flag
from optax_ell._numerics.norm import norm_dtype
from optax_ell._numerics.trees import cast_like, combine, divide, dot

# Where no positive curvature shows, the next step is this many times longer.
_GROWTH = 4.0
# The first step has length 1, and grows while its slope ends above this share.
_STEEP = 0.9


@SearchState.register
class AdaptiveEllState(NamedTuple):
    """The state of `adaptive_ell_gd`. Call `state.ell(s)` for the learned ℓ.

    Attributes:
        value: f at the new parameters, for `optax.value_and_grad_from_state`.
        grad: The gradient there, as `jax.grad` gives it.
        ell_exponent: The exponent rho of the learned ℓ.
        ell_anchor: The gradient norm s₀ at which ℓ was learned; 0 before any step.
        ell_length: s₀/ℓ(s₀). This stays in range where ℓ(s₀) itself would overflow.
        secant_length: s₀ over the mean curvature of the last step.
        last_step: The direction of the last step, or zero.
        last_change: The direction in which that step changed the gradient, or zero.
        lowest_value: The lowest f so far.
        num_trials: The evaluations of f that the last update made.
        stalled: 1 if no step along the gradient lowers f, else 0. Updates are then
            zero, and cost nothing, until the gradient changes.

    >>> import optax_ell as oe
    >>> result = oe.minimize(lambda x: x**4, 100.0, oe.adaptive_ell_gd(), max_steps=3)
    >>> print(f"{result.opt_state.ell_exponent:.2f}")  # f″ ∝ |f′|^(2/3)
    0.67
    """

    value: jax.Array
    grad: optax.Updates
    ell_exponent: jax.Array
    ell_anchor: jax.Array
    ell_length: jax.Array
    secant_length: jax.Array
    last_step: optax.Updates
    last_change: optax.Updates
    lowest_value: jax.Array
    num_trials: jax.Array
    stalled: jax.Array

    def ell(self, s: ArrayLike) -> jax.Array:
        """The learned ℓ(s) = ℓ(s₀)·(s/s₀)^rho: local curvature near s₀, not a bound."""
        growth = (s / self.ell_anchor) ** self.ell_exponent
        return self.ell_anchor / self.ell_length * growth


def adaptive_ell_gd(
    *, learn_exponent: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Descent for an unknown ℓ, which it learns from its own steps.

    It fits ℓ(s) = c·s^rho to the last step, and takes as step size the mean of 1/ℓ
    over [‖g‖/20, ‖g‖]. The direction is the gradient, corrected by the last step as in
    memoryless BFGS. It backtracks until f has a finite value and gradient and has
    fallen enough, so f never rises by more than rounding.

    Like Optax's line searches, `update` needs `params`, `value`, `grad` and `value_fn`,
    and passes on the keywords that `value_fn` names. Put it last in a chain, with
    nothing before it that rescales gradients. It is meant for deterministic losses.
    Forward-mode derivatives go through it; for reverse mode, use `minimize`, which
    differentiates the minimum.

    Args:
        learn_exponent: If False, hold rho at 0 and learn only the scale.

    For a loop of your own, see `ell_lbfgs`.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> f = lambda x: jnp.exp(x) + jnp.exp(1 - x)
    >>> print(f"{oe.minimize(f, 20.0, oe.adaptive_ell_gd(), max_steps=12).params:.3f}")
    0.500
    """
    learn_exponent = check_flag("learn_exponent", learn_exponent, static=False)

    def init(params: optax.Params) -> AdaptiveEllState:
        scalar = lambda x: jnp.full((), x, norm_dtype(params))
        tree = lambda: jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), params)
        return AdaptiveEllState(
            value=scalar(np.inf),
            grad=tree(),
            ell_exponent=scalar(0),
            ell_anchor=scalar(0),
            ell_length=scalar(0),
            secant_length=scalar(0),
            last_step=tree(),
            last_change=tree(),
            lowest_value=scalar(np.inf),
            num_trials=jnp.zeros((), jnp.int32),
            stalled=jnp.zeros((), jnp.int32),
        )

    return searching("adaptive_ell_gd", init, functools.partial(_update, learn_exponent))


def _update(
    learn_exponent: bool, point: Point, state: AdaptiveEllState
) -> tuple[optax.Updates, AdaptiveEllState]:
    """Proposes a step, searches along it, and learns from it."""
    known, drift = state.ell_length > 0, point.norm / state.ell_anchor
    step, change = point.free(state.last_step), point.free(state.last_change)
    last = Pair(step, change, dot(step, change), state.secant_length * drift)
    rho = state.ell_exponent
    first = jnp.where(known, state.ell_length * drift ** (1 - rho) * stretch(rho), 1)

    stuck = (state.stalled == 1) & point.unchanged_since(state.ell_anchor)
    trial, count = search(
        point,
        _direction(last, divide(point.updates, point.norm)),
        first,
        enabled=point.usable & ~stuck,
        steep=jnp.where(known, np.inf, _STEEP),
        fallback=jnp.where(last.cosine > 0, last.length * last.cosine, first),
    )

    moved = cast_like(_learn(learn_exponent, point, last, trial), state)
    stayed = cast_like(_give_up(point, last, state), state)
    new = optax.tree.where(trial.accepted, moved, stayed)
    return trial.update, new._replace(num_trials=count)


def _direction(last: Pair, grad: Any) -> Any:
    """−H·grad, where H is memoryless BFGS's inverse Hessian over its ⟨s, y⟩/⟨y, y⟩."""
    cosine = jnp.where(last.cosine > 0, last.cosine, 1)
    t = -dot(last.step, grad) / cosine
    weight = (2 * t + dot(last.change, grad)) / cosine
    return combine((-1, grad), (-t, last.change), (weight, last.step))


def _learn(
    learn_exponent: bool, point: Point, last: Pair, trial: Trial
) -> AdaptiveEllState:
    """The state after an accepted trial."""
    outcome = Outcome.of(point, trial)
    pair = next_pair(last, outcome, trial.length, True)
    anchor = jnp.where(outcome.norm > 0, outcome.norm, point.norm)  # ℓ(0) has no scale.
    secant = pair.length * (anchor / point.norm)
    curved = (pair.cosine > np.finfo(secant.dtype).eps ** 0.5) & jnp.isfinite(secant)
    secant = jnp.where(curved, secant, _GROWTH * trial.length * trial.slope)

    rho = fit_exponent(trial.end, trial.mean, trial.error)
    rho = jnp.where(curved & outcome.aligned & learn_exponent, rho, 0)
    # ℓ's scale makes the mean of 1/ℓ over this step equal the secant's ⟨s, y⟩/⟨y, y⟩.
    past = mean_step(rho, -jnp.log(jnp.where(rho > 0, trial.end, 1)))
    remember = lambda tree: optax.tree.where(curved, tree, optax.tree.zeros_like(tree))
    return AdaptiveEllState(
        value=trial.value,
        grad=trial.grad,
        ell_exponent=rho,
        ell_anchor=anchor,
        ell_length=secant * jnp.where(curved, pair.cosine, 1) / past,
        secant_length=secant,
        last_step=remember(pair.step),
        last_change=remember(pair.change),
        lowest_value=jnp.minimum(point.lowest, trial.value),
        num_trials=jnp.zeros((), jnp.int32),
        stalled=jnp.zeros((), jnp.int32),
    )


def _give_up(point: Point, last: Pair, state: AdaptiveEllState) -> AdaptiveEllState:
    """Forgets the last step. If there was none, it is the gradient that has failed."""
    broken = ~jnp.isfinite(point.value + point.norm)
    return state._replace(
        value=point.value,
        grad=optax.tree.conj(point.grad),
        ell_anchor=jnp.where(point.usable, point.norm, state.ell_anchor),
        last_step=optax.tree.zeros_like(state.last_step),
        last_change=optax.tree.zeros_like(state.last_change),
        lowest_value=point.lowest,
        stalled=broken | (point.usable & (last.cosine <= 0)),
    )

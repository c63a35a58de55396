"""Descent that learns its ℓ on the way. docs/adaptive.md explains the method."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._lanes import tree_where
from optax_ell._local_ell import fit_exponent, mean_step
from optax_ell._norm import norm_dtype, tree_norm
from optax_ell._search import Line, Trial, search
from optax_ell._vectors import cast_like, combine, divide, dot, normalize, widen_tree

# A step aims to leave this much of the gradient. At 0 it would be infinite for rho ≥ 1.
_AIM = 0.05
# The slope along a step tracks the gradient norm only while gradients keep this cosine.
_ALIGNED = 0.9
# Two steps count as lying on one quadratic if they are conjugate to within this cosine.
_CONJUGATE = 0.1
# Where no positive curvature shows, the next step is this many times longer.
_GROWTH = 4.0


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
    and passes on the keywords that `value_fn` names. Put it last in a chain. It is
    meant for deterministic losses, and reverse-mode `grad` can't go through it.

    Args:
        learn_exponent: If False, hold rho at 0 and learn only the scale.

    >>> import jax.numpy as jnp, optax, optax_ell as oe
    >>> f = lambda x: jnp.exp(x) + jnp.exp(1 - x)
    >>> optimizer = oe.adaptive_ell_gd()
    >>> x = jnp.array(20.0)
    >>> state = optimizer.init(x)
    >>> for _ in range(12):
    ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
    ...     update, state = optimizer.update(
    ...         grad, state, x, value=value, grad=grad, value_fn=f
    ...     )
    ...     x = optax.apply_updates(x, update)
    >>> print(f"{x:.3f}")
    0.500
    """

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

    def update(
        updates: optax.Updates,
        state: AdaptiveEllState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        grad: optax.Updates | None = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AdaptiveEllState]:
        if params is None or value is None or grad is None or value_fn is None:
            raise TypeError(
                "`adaptive_ell_gd` evaluates the loss itself. Call `update(grad, state, "
                "params, value=value, grad=grad, value_fn=f)`, or use `minimize`."
            )
        fun = functools.partial(value_fn, **_keywords_of(value_fn, extra_args))
        inputs = jax.tree.map(jnp.asarray, (updates, params, value, grad))
        return _update(fun, learn_exponent, state, *inputs)

    return optax.GradientTransformationExtraArgs(init, update)


def _keywords_of(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    names = inspect.signature(function).parameters if given else {}
    takes_all = any(p.kind is p.VAR_KEYWORD for p in names.values())
    return {name: x for name, x in given.items() if takes_all or name in names}


def _update(
    fun: Callable[[optax.Params], jax.Array],
    learn_exponent: bool,
    state: AdaptiveEllState,
    updates: optax.Updates,
    params: optax.Params,
    value: jax.Array,
    grad: optax.Updates,
) -> tuple[optax.Updates, AdaptiveEllState]:
    dtype = state.value.dtype
    eps = max(float(jnp.finfo(x).eps) for x in (value.dtype, dtype))
    value = value.astype(dtype)
    # Callers differ on whether they conjugate `grad` as they do `updates`.
    grad = jax.tree.map(lambda g, u: jnp.where(g == jnp.conj(u), u, g), grad, updates)

    def free(tree: Any) -> Any:
        """Drops the entries that an earlier link, such as `optax.freeze`, has zeroed."""
        drop = lambda x, g, u: jnp.where((u == 0) & (g != 0), 0, x)
        return widen_tree(jax.tree.map(drop, tree, grad, updates), dtype)

    norm = tree_norm(free(grad))
    unit, s = divide(free(grad), norm), norm.value
    last_step, last_change = free(state.last_step), free(state.last_change)
    direction, along, cosine = _direction(divide(updates, norm), last_step, last_change)

    # A new run has no curvature to go by: |f|/s at least scales as a length should.
    guess = jnp.abs(value) / s
    guess = jnp.where((guess > 0) & (guess < np.inf), guess, 1)
    known, change = state.ell_length > 0, s / state.ell_anchor
    rho = state.ell_exponent
    learned = state.ell_length * change ** (1 - rho) * mean_step(rho, math.log(_AIM))
    first = jnp.where(known, learned, guess).astype(dtype)
    secant = jnp.where(known, state.secant_length * change, guess)

    noise = eps ** (7 / 8) * jnp.abs(value)  # The last eighth of f's digits.
    same_function = jnp.abs(value - state.value) <= noise
    lowest = jnp.where(same_function, jnp.minimum(state.lowest_value, value), value)

    def evaluate(x: optax.Params) -> tuple[jax.Array, optax.Updates]:
        value, grad = jax.value_and_grad(fun)(x)
        return value.astype(dtype), grad

    slope = -dot(unit, direction)
    ceiling = jnp.maximum(lowest + eps ** (7 / 8) * jnp.abs(lowest), value)
    line = Line(evaluate, params, direction, value, norm, slope, noise, ceiling)
    still_stuck = (state.stalled == 1) & same_function & (jnp.abs(change - 1) < eps**0.5)
    enabled = jnp.isfinite(value) & (slope > 0) & ~still_stuck
    trial, count = search(line, first, secant * cosine, enabled)

    new_grad = divide(free(jax.tree.map(jnp.conj, trial.grad)), norm)
    back = trial.length * along  # How much of the step went along the one before.
    correction = (back, last_step), (back / secant, last_change)
    learned_state = _learn(state, line, trial, unit, new_grad, correction, learn_exponent)
    moved = learned_state._replace(lowest_value=jnp.minimum(lowest, trial.value))

    # After a failure, forget the last step. If there was none, the gradient failed.
    remembered = dot(last_step, last_step) > 0
    usable = jnp.isfinite(s) & (s > 0)
    stayed = state._replace(
        value=value,
        grad=jax.tree.map(jnp.conj, grad),
        ell_anchor=jnp.where(usable, s, state.ell_anchor),
        last_step=optax.tree.zeros_like(state.last_step),
        last_change=optax.tree.zeros_like(state.last_change),
        lowest_value=lowest,
        stalled=~jnp.isfinite(value + s) | (usable & ~remembered),
    )
    state = cast_like(tree_where(trial.accepted, moved, stayed), state)
    update = tree_where(trial.accepted, trial.update, optax.tree.zeros_like(trial.update))
    return cast_like(update, updates), state._replace(num_trials=count)


def _direction(grad: Any, step: Any, change: Any) -> tuple[Any, jax.Array, jax.Array]:
    """−H·grad, where H is the identity after one BFGS update by a pair of unit vectors.

    Also returns the part that only corrects the length of `step`, and the pair's cosine.
    """
    cosine = dot(step, change)
    cosine = jnp.where(cosine > 0, cosine, 1)
    t = -dot(step, grad) / cosine
    weight = (2 * t + dot(change, grad)) / cosine
    return combine((-1, grad), (-t, change), (weight, step)), t / cosine, cosine


def _learn(
    state: AdaptiveEllState,
    line: Line,
    trial: Trial,
    old_grad: Any,
    new_grad: Any,
    correction: tuple[tuple[jax.Array, Any], tuple[jax.Array, Any]],
    learn_exponent: bool,
) -> AdaptiveEllState:
    """The state after an accepted trial. Gradients are in units of the old norm."""
    dtype = trial.length.dtype
    step, distance = normalize(widen_tree(trial.update, dtype))
    change, size = normalize(combine((1, new_grad), (-1, old_grad)))

    # Without its correction, the step is the one an exact line search would have left.
    # On a quadratic that makes this the conjugate gradient method, at no extra cost.
    (back, last_step), (back_change, last_change) = correction
    exact_step, exact_distance = normalize(combine((distance, step), (-back, last_step)))
    exact_change, exact_size = normalize(
        combine((size, change), (-back_change, last_change))
    )
    # ⟨s₀, y₁⟩² against ⟨s₀, y₀⟩⟨s₁, y₁⟩, with the lengths cancelled as far as they go.
    stiffness = exact_size / exact_distance * (back / back_change)
    overlap = dot(last_step, exact_change) ** 2 * stiffness
    bound = dot(last_step, last_change) * dot(exact_step, exact_change)
    step, distance, change, size = tree_where(
        overlap < _CONJUGATE**2 * bound,
        (exact_step, exact_distance, exact_change, exact_size),
        (step, distance, change, size),
    )

    cosine, shrink = dot(step, change), tree_norm(new_grad).value
    secant = distance * (shrink / size)
    curved = (cosine > np.finfo(dtype).eps ** 0.5) & jnp.isfinite(secant)
    secant = jnp.where(curved, secant, _GROWTH * tree_norm(trial.update).value)

    error = line.noise / line.grad_norm.value / (trial.length * line.slope)
    aligned = dot(old_grad, new_grad) > _ALIGNED * shrink
    rho = fit_exponent(trial.end, trial.mean, error)
    rho = jnp.where(curved & aligned & learn_exponent, rho, 0)
    # The scale makes the mean of 1/ℓ over the last step equal the secant's ⟨s, y⟩/⟨y, y⟩.
    past = mean_step(rho, -jnp.log(jnp.where(rho > 0, trial.end, 1)))
    keep = lambda tree: jax.tree.map(lambda x: jnp.where(curved, x, 0), tree)
    return state._replace(
        value=trial.value,
        grad=trial.grad,
        ell_exponent=rho,
        ell_anchor=shrink * line.grad_norm.value,
        ell_length=secant * jnp.where(curved, cosine, 1) / past,
        secant_length=secant,
        last_step=keep(step),
        last_change=keep(change),
        stalled=jnp.zeros((), bool),
    )

"""Descent that learns its ℓ on the way. docs/choosing.md explains the method."""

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

from optax_ell._adaptive.local_ell import fit_exponent, mean_step
from optax_ell._adaptive.search import Line, search
from optax_ell._adaptive.secant import Pair
from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import (
    cast_like,
    combine,
    divide,
    dot,
    tree_where,
    widen_tree,
)

# A step aims to leave this much of the gradient. At 0 it would be infinite for rho ≥ 1.
_AIM = 0.05
# The slope along a step tracks the gradient norm only while gradients keep this cosine.
_ALIGNED = 0.9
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
    and passes on the keywords that `value_fn` names. Put it last in a chain, with
    nothing before it that rescales gradients. It is meant for deterministic losses.
    Forward-mode derivatives go through it; for reverse mode, use `ell_gd`.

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
    """One step. All gradients are divided by s = ‖grad‖, which keeps them in range."""
    dtype = state.value.dtype
    eps = max(float(jnp.finfo(x).eps) for x in (value.dtype, dtype))
    noise = lambda f: eps ** (7 / 8) * jnp.abs(f)  # The last eighth of f's digits.
    value = value.astype(dtype)
    # Callers differ on whether they conjugate `grad` as they do `updates`.
    grad = jax.tree.map(lambda g, u: jnp.where(g == jnp.conj(u), u, g), grad, updates)

    def free(tree: Any) -> Any:
        """Drops the entries that an earlier link, such as `optax.freeze`, has zeroed."""
        drop = lambda x, g, u: jnp.where((u == 0) & (g != 0), 0, x)
        return widen_tree(jax.tree.map(drop, tree, grad, updates), dtype)

    def evaluate(x: optax.Params) -> tuple[jax.Array, optax.Updates]:
        value, grad = jax.value_and_grad(fun)(x)
        return value.astype(dtype), grad

    s = tree_norm(free(grad)).value
    unit = divide(free(grad), s)
    last = Pair.of(free(state.last_step), free(state.last_change))
    direction, along = last.direction(divide(updates, s))

    # A new run has no curvature to go by: |f|/s at least scales as a length should.
    guess = jnp.abs(value) / s
    guess = jnp.where((guess > 0) & (guess < np.inf), guess, 1)
    known, drift, rho = state.ell_length > 0, s / state.ell_anchor, state.ell_exponent
    learned = state.ell_length * drift ** (1 - rho) * mean_step(rho, math.log(_AIM))
    secant = jnp.where(known, state.secant_length * drift, guess)
    first = jnp.where(known, learned, guess)
    fallback = jnp.where(last.cosine > 0, secant * last.cosine, first)

    same_function = jnp.abs(value - state.value) <= noise(value)
    lowest = jnp.where(same_function, jnp.minimum(state.lowest_value, value), value)
    ceiling = jnp.maximum(lowest + noise(lowest), value)
    nothing = optax.tree.zeros_like(updates)
    line = Line(evaluate, params, direction, value, s, unit, nothing, noise(value), ceiling)
    still_stuck = (state.stalled == 1) & same_function & (jnp.abs(drift - 1) < eps**0.5)
    usable = jnp.isfinite(s) & (s > 0)
    enabled = jnp.isfinite(value) & usable & ~still_stuck
    trial, count = search(line, first, fallback, enabled)

    new_grad = free(optax.tree.conj(trial.grad))
    new_s, new_grad = tree_norm(new_grad).value, divide(new_grad, s)
    step, change = divide(trial.update, trial.length), combine((1, new_grad), (-1, unit))
    pair, softness = last.following(step, change, along, trial.length / secant)
    secant = trial.length * softness * (new_s / s)
    curved = (pair.cosine > np.finfo(dtype).eps ** 0.5) & jnp.isfinite(secant)
    secant = jnp.where(curved, secant, _GROWTH * trial.length * trial.slope)

    aligned = dot(unit, new_grad) > _ALIGNED * (new_s / s)
    rho = fit_exponent(trial.end, trial.mean, line.noise / s / (trial.length * trial.slope))
    rho = jnp.where(curved & aligned & learn_exponent, rho, 0)
    # ℓ's scale makes the mean of 1/ℓ over this step equal the secant's ⟨s, y⟩/⟨y, y⟩.
    past = mean_step(rho, -jnp.log(jnp.where(rho > 0, trial.end, 1)))
    remember = lambda tree: tree_where(curved, tree, optax.tree.zeros_like(tree))
    moved = AdaptiveEllState(
        value=trial.value,
        grad=trial.grad,
        ell_exponent=rho,
        ell_anchor=new_s,
        ell_length=secant * jnp.where(curved, pair.cosine, 1) / past,
        secant_length=secant,
        last_step=remember(pair.step),
        last_change=remember(pair.change),
        lowest_value=jnp.minimum(lowest, trial.value),
        num_trials=count,
        stalled=jnp.zeros((), bool),
    )
    # After a failure, forget the last step. If there was none, the gradient failed.
    stayed = state._replace(
        value=value,
        grad=optax.tree.conj(grad),
        ell_anchor=jnp.where(usable, s, state.ell_anchor),
        last_step=optax.tree.zeros_like(state.last_step),
        last_change=optax.tree.zeros_like(state.last_change),
        lowest_value=lowest,
        num_trials=count,
        stalled=~jnp.isfinite(value + s) | (usable & (last.cosine <= 0)),
    )
    state = tree_where(trial.accepted, cast_like(moved, state), cast_like(stayed, state))
    return tree_where(trial.accepted, trial.update, nothing), state

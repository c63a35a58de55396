"""Nesterov's method for a known ℓ. docs/theory.md has the proof, in the same letters."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._ell.families import Affine, Constant, Ell, check_ell, formula
from optax_ell._ell.step import POINTWISE, Scaled
from optax_ell._interface import VectorOptimizer
from optax_ell._numerics.checks import check_flag, nan_unless
from optax_ell._numerics.norm import Norm, norm_dtype, tree_norm
from optax_ell._numerics.trees import all_true, cast_like, combine, dot, largest, widen_tree
from optax_ell._transform.gd import gamma_at, scale_tree

_HEADROOM = 1.1  # κ: the next trial's ℓ may exceed the last one's by this factor.
_ULPS = 8  # The rounding errors allowed between a trial and the `params` that come back.


class EllAgdState(NamedTuple):
    """The state of `ell_agd`: f(certified_params) − f* ≤ gap_factor·‖x₀ − x*‖².

    Attributes:
        certified_params: The point y that the certificate is about. It is not `params`.
        gap_factor: The factor C. It is inf before the first step, while it is too large
            for its dtype, and once `voided` is 1. It stops falling where rounding swallows
            the steps, and carries no derivative.
        voided: 1 once the certificate is lost, else 0: `params` was not the trial that
            the last update asked for, or an update was NaN.
        leading_params: The point z, towards which trials extrapolate from y.
        relative_weight: A·L, which stays in range where A and L do not.
        log_curvature: log L. A trial passes if its ℓ is at most L.
        banked_weight: B, the weight earned before the last restart.
        restart_weight: W, the weight that a restart would keep.
        least_distance: A lower bound on ‖x₀ − x*‖.
        trial_tolerance: How far an entry of `params` may lie from the trial, beyond its
            own rounding. It is 0 unless the last update shrank an entry by over half.

    >>> import optax_ell as oe
    >>> optimizer = oe.ell_agd(oe.Constant(4.0))
    >>> _, state = optimizer.update(2.0, optimizer.init(1.0), 1.0)
    >>> print(f"{state.certified_params:.2f} {state.gap_factor:.2f}")
    0.50 2.00
    """

    certified_params: optax.Params
    gap_factor: jax.Array
    voided: jax.Array
    leading_params: optax.Params
    relative_weight: jax.Array
    log_curvature: jax.Array
    banked_weight: jax.Array
    restart_weight: jax.Array
    least_distance: jax.Array
    trial_tolerance: jax.Array


def ell_agd(ell: Ell, *, restart: bool = True) -> optax.GradientTransformationExtraArgs:
    """Accelerated descent for a convex, deterministic loss with a known ℓ.

    `params` is the trial x, where the next gradient is wanted. The state holds a second
    point y, `certified_params`, and a number C, `gap_factor`. After every update

        f(y) − f* ≤ C·‖x₀ − x*‖²,

    if ℓ is valid, and f or ‖∇f‖ tends to ∞ at any boundary of the domain. Then y stays
    inside the domain, up to rounding. A trial may leave it: the next update rejects it
    and retreats.

    So `update` needs `params`, and `value=f(params)`, which must be NaN or infinite
    outside the domain. `Constant` and `Affine` allow no boundary, and need no `value`.

    The certificate needs the true gradient, in all of the parameters. If any entry of an
    update is altered, by a later link of a chain, a projection or rounding to half
    precision, the run goes on and C is inf from the next update on.

    Args:
        ell: A `Family`, or any positive, non-decreasing JAX function.
        restart: Drop the momentum whenever it might raise f(y). This is usually much
            faster, but C is proved to fall as 1/k² only without it, and only if ℓ is
            continuous at 0.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> f = lambda x: x - jnp.log(x)  # Lowest at 1, where it is 1.
    >>> state = oe.minimize(f, 5.0, oe.ell_agd(oe.Power(2, 2, 2)), max_steps=99).opt_state
    >>> print(f"{state.certified_params:.3f}")
    1.000
    >>> print(f(state.certified_params) - 1 <= state.gap_factor * (5 - 1) ** 2 < 1)
    True
    """
    check_ell(ell)
    restart = check_flag("restart", restart)

    def update(
        updates: optax.Updates,
        state: EllAgdState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, EllAgdState]:
        del extra_args
        if params is None:
            raise TypeError("`ell_agd` needs `params`. Call `update(grad, state, params)`.")
        if value is None and formula(ell) not in (Constant, Affine):
            raise TypeError(
                "`ell_agd` needs `value` with this ℓ, to notice a trial outside the "
                "domain. Call `update(grad, state, params, value=f(params))`. If f is "
                "finite everywhere, `value=0.0` will do."
            )
        inside = jnp.all(jnp.isfinite(0.0 if value is None else value))
        x, grad = widen_tree((params, updates), state.gap_factor.dtype)
        move, state = _update(ell, restart, state, x, grad, inside)
        return cast_like(move, updates), state

    return VectorOptimizer(_init, update)


def _init(params: optax.Params) -> EllAgdState:
    def copy(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(f"`params` has a leaf of dtype {dtype}. Cast it to a float.")
        abstract = isinstance(leaf, jax.ShapeDtypeStruct)
        return jnp.zeros_like(leaf) if abstract else jnp.array(leaf, dtype)

    dtype = norm_dtype(params)
    return EllAgdState(
        certified_params=jax.tree.map(copy, params),
        gap_factor=jnp.full((), np.inf, dtype),
        voided=jnp.zeros((), jnp.int32),
        leading_params=widen_tree(jax.tree.map(copy, params), dtype),
        relative_weight=jnp.zeros((), dtype),
        log_curvature=jnp.zeros((), dtype),
        banked_weight=jnp.zeros((), dtype),
        restart_weight=jnp.zeros((), dtype),
        least_distance=jnp.zeros((), dtype),
        trial_tolerance=jnp.full((), np.inf, dtype),  # The first `params` is x₀.
    )


def _update(
    ell: Ell, restart: bool, state: EllAgdState, x: Any, grad: Any, inside: jax.Array
) -> tuple[optax.Updates, EllAgdState]:
    """Judges the trial x, and returns the move to the next one."""
    fresh, offset = state.relative_weight == 0, _add(x, -1, _certified(state))
    norm = tree_norm(grad)
    inside &= jnp.isfinite(norm.mantissa)
    log_ell, _ = _curvature(ell, norm)
    passed = inside & jnp.isfinite(log_ell) & (fresh | (log_ell <= state.log_curvature))
    # No retreat helps if ℓ is invalid, or if y itself is outside the domain.
    failed = jnp.where(inside, jnp.isnan(log_ell), tree_norm(offset).mantissa == 0)

    # Once more without a rejected gradient, which would put NaN into derivatives.
    grad = optax.tree.where(passed, grad, optax.tree.zeros_like(grad))
    log_ell, inverse = _curvature(ell, tree_norm(grad))
    step = scale_tree(inverse, grad)
    new = _certify(_accept(state, x, log_ell, step), log_ell, step)
    if restart:  # ⟨g, x − y⟩ ≤ s²/(2ℓ)
        falls = fresh | (dot(grad, _add(offset, -0.5, step)) <= 0)
        new = optax.tree.where(falls, new, _restart(state))
    new = optax.tree.where(passed, new, _reject(state))

    voided = jnp.where(_on_course(state, x) & ~failed, state.voided, 1)
    move = jax.tree.map(lambda leaf: nan_unless(~failed, leaf), _add(_trial(new), -1, x))
    return move, new._replace(
        gap_factor=jnp.where(voided == 1, np.inf, new.gap_factor),
        voided=voided,
        trial_tolerance=_tolerance(new, x),
    )


def _curvature(ell: Ell, norm: Norm) -> tuple[jax.Array, Scaled]:
    """log ℓ(s) and 1/ℓ(s). The log is NaN if ℓ is invalid, inf if a callable overflows."""
    inverse = gamma_at(ell, norm, POINTWISE)
    return -jnp.log(inverse.mantissa) - 2 * jnp.log(inverse.scale), inverse


def _accept(state: EllAgdState, x: Any, log_ell: jax.Array, step: Any) -> EllAgdState:
    """y ← x − g/ℓ, z ← z − ag, A ← A + a and L ← max(κℓ, L/2), where a = 1/(τL)."""
    fresh, tau = state.relative_weight == 0, _tau(state)
    carried = state.leading_params, state.log_curvature
    z, old = optax.tree.where(fresh, (x, log_ell), carried)
    new = jnp.maximum(log_ell + math.log(_HEADROOM), old - math.log(2))
    kept = (1 - tau) * state.restart_weight + tau * _weight(state) + jnp.exp(-log_ell)
    return state._replace(
        certified_params=cast_like(_add(x, -1, step), state.certified_params),
        leading_params=_add(z, -jnp.exp(log_ell - old) / tau, step),
        relative_weight=jnp.exp(new - old) / tau**2,
        log_curvature=new,
        restart_weight=_cap(kept),
    )


def _certify(state: EllAgdState, log_ell: jax.Array, step: Any) -> EllAgdState:
    """Lowers C to 1/(2(A + B)) after a step, as far as rounding allows.

    A step shorter than δ = eps·‖y‖ may be lost, which hides a gap of up to ℓδR.
    """
    y = _certified(state)
    delta = float(_precision(state).eps) * tree_norm(y).value
    # y and z lie within R of x*, except that z drifts until it moves the trial by δ.
    lead = tree_norm(_add(state.leading_params, -1, y)).value - 2 * delta / _tau(state)
    distance = jnp.maximum(tree_norm(step).value, lead / 2).clip(state.least_distance)
    floor = jnp.exp(log_ell + jnp.log(delta / jnp.where(distance > 0, distance, 1)))
    factor = jnp.minimum(state.gap_factor, jnp.maximum(0.5 / _weight(state), floor))
    factor, distance = jax.lax.stop_gradient((factor, distance))
    return state._replace(gap_factor=factor, least_distance=distance)


def _restart(state: EllAgdState) -> EllAgdState:
    """z ← y, A ← 0 and B ← W."""
    return state._replace(
        leading_params=_certified(state),
        relative_weight=jnp.zeros_like(state.relative_weight),
        banked_weight=state.restart_weight,
    )


def _reject(state: EllAgdState) -> EllAgdState:
    """L ← 4L, which draws the trial towards y."""
    return state._replace(
        relative_weight=4 * state.relative_weight,
        log_curvature=state.log_curvature + math.log(4),
    )


def _weight(state: EllAgdState) -> jax.Array:
    """A + B."""
    return _cap(state.relative_weight * jnp.exp(-state.log_curvature) + state.banked_weight)


def _cap(weight: jax.Array) -> jax.Array:
    """A weight that is capped, or underflows, only makes the certificate more cautious."""
    return jax.lax.stop_gradient(jnp.minimum(weight, np.finfo(weight.dtype).max / 16))


def _tau(state: EllAgdState) -> jax.Array:
    """τ = a/(A + a), where La² = A + a."""
    return 1 / (0.5 + jnp.sqrt(0.25 + state.relative_weight))


def _trial(state: EllAgdState) -> optax.Params:
    """x = y + τ(z − y)."""
    y = _certified(state)
    return _add(y, _tau(state), _add(state.leading_params, -1, y))


def _certified(state: EllAgdState) -> optax.Params:
    return widen_tree(state.certified_params, state.gap_factor.dtype)


def _on_course(state: EllAgdState, x: optax.Params) -> jax.Array:
    """Whether every entry of x is the trial's, up to rounding."""
    close = lambda miss, own: jnp.abs(miss) <= own + state.trial_tolerance
    own = _rounding(state, _sizes(state))
    return all_true(jax.tree.map(close, _add(x, -1, _trial(state)), own))


def _tolerance(state: EllAgdState, x: optax.Params) -> jax.Array:
    """Bounds the rounding in x + (trial − x) that the trial's own size doesn't explain.

    An entry that falls from 1e4 to 0 lands with the error of 1e4. The next update no
    longer knows x, so the largest such error is kept for it.
    """
    fall = jax.tree.map(lambda x, size: jnp.abs(x) / 2 - size, x, _sizes(state))
    worst = jax.tree.map(lambda x: x.max(initial=-np.inf), jax.lax.stop_gradient(fall))
    return largest(_rounding(state, worst))


def _sizes(state: EllAgdState) -> optax.Params:
    """|y| + τ|z − y|: the terms of the trial, which may cancel."""
    y = _certified(state)
    y, lead = jax.tree.map(jnp.abs, (y, _add(state.leading_params, -1, y)))
    return _add(y, _tau(state), lead)


def _rounding(state: EllAgdState, sizes: optax.Params) -> optax.Params:
    """The errors allowed at these sizes, in each leaf's precision or float32's."""

    def allowed(leaf: jax.Array, size: jax.Array) -> jax.Array:
        info = np.finfo(norm_dtype(leaf))
        return _ULPS * (float(info.eps) * size + float(info.tiny))

    return jax.tree.map(allowed, state.certified_params, sizes)


def _precision(state: EllAgdState) -> np.finfo:
    """That of the coarsest parameter. Half precision is held to float32's."""
    dtypes = map(norm_dtype, jax.tree.leaves(state.certified_params))
    return np.finfo(min(dtypes, default=np.dtype(np.float32)))


def _add(a: Any, factor: jax.Array | float, b: Any) -> Any:
    """a + factor·b."""
    return combine((1, a), (factor, b))

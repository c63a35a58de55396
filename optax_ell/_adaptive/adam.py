"""Adam that measures its own learning rate. docs/minibatches.md explains the method."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.inputs import bind_loss
from optax_ell._adaptive.probe import Slopes, probe, rescale
from optax_ell._numerics.checks import check_real
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import Norm, norm_dtype, tree_norm
from optax_ell._numerics.trees import cast_like, combine, multiply, tree_where, widen_tree

# Adam's constants. Gradients reach it with a norm near 1, so epsilon is relative.
_B1, _B2, _EPSILON = 0.9, 0.99, 1e-8
# The weights of a new batch in the mean and in the variance of log ‖g‖.
_MEAN_WEIGHT, _VARIANCE_WEIGHT = 0.1, 0.02
# No gradient counts for more than this many typical ones.
_CAP = 5.0
# The reach is the rate at which one batch changes its own slope by this fraction.
_CHANGE = 0.5
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 1e-6, 1e-30, 1e12
# Each of the first steps is probed. The period is a prime, to miss cycles in the data.
_WARM_UP, _PERIOD = 16, 13
_GAIN, _DOWN, _UP = 0.25, 3.0, 1.5
# At four reaches a batch overshoots its own minimum by as much as it fell short.
_MOST_REACHES = 4.0
_SPREAD = 1.2


class EllAdamState(NamedTuple):
    """The state of `ell_adam`. Log `ell_rate`, and watch `num_skipped`.

    Attributes:
        ell_rate: The learned rate, which `learning_rate` multiplies.
        ell_reach: The rate at which a batch typically changes its own slope by half.
        log_norm_mean: The running mean of log ‖g‖.
        log_norm_variance: Its running variance.
        first_moment: Adam's, of the normalised gradients, in float32 or better.
        second_moment: Likewise.
        last_rate: The rate of the last step, kept in order to undo it.
        num_updates: The calls of `update`, which a schedule is given.
        num_skipped: Those that met a zero or non-finite gradient.

    >>> import jax, jax.numpy as jnp, optax, optax_ell as oe
    >>> optimizer, x = oe.ell_adam(), jnp.ones(3)
    >>> f = lambda x: jnp.sum(x**2)
    >>> _, state = optimizer.update(jax.grad(f)(x), optimizer.init(x), x, value_fn=f)
    >>> print(f"{optax.tree.get(state, 'ell_rate'):.0e}")  # It starts small.
    4e-06
    """

    ell_rate: jax.Array
    ell_reach: jax.Array
    log_norm_mean: jax.Array
    log_norm_variance: jax.Array
    first_moment: optax.Updates
    second_moment: optax.Updates
    last_rate: jax.Array
    num_updates: jax.Array
    num_skipped: jax.Array


def ell_adam(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam for mini-batches, with no learning rate to tune and no ℓ to know.

    The paper steps as far as the gradient can be trusted. This measures that distance
    in Adam's metric: every 13th step it takes three more gradients on the current
    batch, and finds the rate r at which the slope changes by half. Then

        x ← x − learning_rate · min(4, 1.2/σ) · r · m/√v,

    where m and v are Adam's moments of the gradients over their typical norm, and σ is
    the standard deviation of log ‖g‖. The paper's theorem does not cover this method.

    Call `update(grad, state, params, value_fn=f)`, where `f(params)` is the loss on the
    current batch. Keywords that `f` names are passed on to it. A non-finite batch is
    skipped, and a step that caused one is undone. Pass `value=` too if the loss can be
    non-finite where its gradient is finite, as a logarithm can.

    Args:
        learning_rate: A multiplier of the learned rate. Use a schedule from 1 down to
            0: under a constant, noise keeps the parameters from settling.
        weight_decay: Decoupled decay, multiplied by the rate as in `optax.adamw`. It
            spares entries that get no gradient, such as those `optax.freeze` holds.
        mask: Which leaves decay: a tree of bools, a prefix of one, or a function of the
            parameters that returns either. By default, all.
        axis_name: The axis of `pmap` or `shard_map` over which batches are split. The
            gradient that you pass must already be averaged over it.

    >>> import jax, jax.numpy as jnp, optax, optax_ell as oe
    >>> loss = lambda log_rate, counts: jnp.mean(jnp.exp(log_rate) - counts * log_rate)
    >>> result = oe.minimize_stochastic(
    ...     loss, 40.0, oe.ell_adam(optax.cosine_decay_schedule(1.0, 1000)),
    ...     jnp.arange(7.0), key=jax.random.key(0), batch_size=64, max_steps=1000,
    ... )
    >>> print(f"{jnp.exp(result.params):.0f}")
    3
    """
    if not callable(learning_rate):
        hint = "It multiplies the learned rate: pass 1, or a schedule from 1 down to 0."
        check_real("learning_rate", learning_rate, at_least=0, hint=hint)
    check_real("weight_decay", weight_decay, at_least=0)
    decays = not (isinstance(weight_decay, int | float) and weight_decay == 0)

    def init(params: optax.Params) -> EllAdamState:
        dtype = norm_dtype(params)
        scalar = lambda x: jnp.full((), x, dtype)
        return EllAdamState(
            ell_rate=scalar(0),
            ell_reach=scalar(_FIRST_REACH),
            log_norm_mean=scalar(0),
            log_norm_variance=scalar(1),
            first_moment=widen_tree(optax.tree.zeros_like(params), dtype),
            second_moment=optax.tree.zeros_like(params, dtype),
            last_rate=scalar(0),
            num_updates=jnp.zeros((), jnp.int32),
            num_skipped=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: optax.Updates,
        state: EllAdamState,
        params: optax.Params | None = None,
        *,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, EllAdamState]:
        value = extra_args.pop("value", None)
        extra_args.pop("grad", None)
        fun = bind_loss("ell_adam", value_fn, params, extra_args)
        updates, params, state = jax.tree.map(jnp.asarray, (updates, params, state))
        dtype, count = state.ell_rate.dtype, state.num_updates
        factor = learning_rate(count) if callable(learning_rate) else learning_rate
        step, new = _step(fun, state, updates, params, value, jnp.asarray(factor, dtype), axis_name)
        if decays:
            rate = jnp.where(new.num_skipped == state.num_skipped, new.last_rate, 0)
            shrink = jnp.expm1(-rate * jnp.asarray(weight_decay, dtype))
            step = combine((1, step), (1, _decay(params, shrink, mask, new.second_moment)))
        return cast_like(step, updates), new

    return optax.GradientTransformationExtraArgs(init, update)


def _step(
    fun: Callable[[optax.Params], jax.Array],
    old: EllAdamState,
    grad: optax.Updates,
    params: optax.Params,
    value: ArrayLike | None,
    factor: jax.Array,
    axis_name: Hashable | None,
) -> tuple[optax.Updates, EllAdamState]:
    """One update. An unusable gradient changes no average."""
    dtype = old.ell_rate.dtype
    norm = Norm(*(x.astype(dtype) for x in tree_norm(grad)))
    failed = ~jnp.isfinite(norm.mantissa)
    if value is not None:
        failed |= ~jnp.isfinite(value)
    if axis_name is not None:  # Every device must take the same branch.
        failed = jax.lax.psum(failed.astype(jnp.int32), axis_name) > 0
    usable = ~failed & (norm.mantissa > 0)
    norm = tree_where(usable, norm, Norm(1, 1))

    state = old._replace(
        num_updates=optax.safe_increment(old.num_updates),
        num_skipped=jnp.where(usable, old.num_skipped, optax.safe_increment(old.num_skipped)),
    )
    used = jnp.maximum(state.num_updates - state.num_skipped, 1).astype(dtype)
    size, state = _track_norm(state, norm, usable, used)
    grad = rescale(jax.tree.map(lambda g: jnp.where(usable, g, 0), grad), norm, size)
    state = _track_moments(state, grad, usable)
    precondition = lambda tree: _precondition(tree, state.second_moment, used)
    unbias = 1 / (1 - _B1**used)

    def measure() -> tuple[jax.Array, jax.Array]:
        """The new reach and, after a failure, whether the last step caused it."""
        back = combine((state.last_rate * unbias, state.first_moment))
        uphill = precondition(tree_where(failed, back, combine((state.ell_reach, grad))))
        slopes = probe(fun, params, uphill, norm, axis_name)
        too_far = failed & jnp.isfinite(slopes.uphill) & ~jnp.isfinite(slopes.here)
        growth = jnp.where(usable, _growth(slopes, state, used), jnp.where(too_far, 0.5, 1))
        return jnp.clip(state.ell_reach * growth, _LEAST_REACH, _MOST_REACH), too_far

    due = usable & ((used <= _WARM_UP) | (state.num_updates % _PERIOD == 0))
    reach, too_far = lazy_where(due | failed, measure, (state.ell_reach, jnp.array(False)))

    # Batches that differ much in gradient also differ in how far they can be trusted.
    variance = jnp.maximum(state.log_norm_variance / _SPREAD**2, _MOST_REACHES**-2)
    rate = reach / jnp.sqrt(variance)
    last_rate = jnp.where(usable, factor * rate, state.last_rate)
    forward = jnp.where(usable, last_rate, jnp.where(too_far, -last_rate, 0))
    step = combine((-forward * unbias, precondition(state.first_moment)))
    momentum = jax.tree.map(lambda m: jnp.where(too_far, 0, m), state.first_moment)
    return step, state._replace(
        ell_rate=rate, ell_reach=reach, last_rate=last_rate, first_moment=momentum
    )


def _track_norm(
    state: EllAdamState, norm: Norm, usable: jax.Array, used: jax.Array
) -> tuple[jax.Array, EllAdamState]:
    """‖g‖ over the typical norm, capped. A mean of logs soon forgets a huge gradient."""
    log_norm = jnp.log(norm.mantissa) + jnp.log(norm.scale)
    mean = jnp.where(used == 1, log_norm, state.log_norm_mean)
    excess = jnp.minimum(log_norm - mean, math.log(_CAP))
    square = jnp.minimum((log_norm - mean) ** 2, 9)
    variance = state.log_norm_variance
    mean += jnp.maximum(_MEAN_WEIGHT, 1 / used) * excess
    variance += _VARIANCE_WEIGHT * (square - variance)
    return jnp.exp(excess), state._replace(
        log_norm_mean=jnp.where(usable, mean, state.log_norm_mean),
        log_norm_variance=jnp.where(usable, variance, state.log_norm_variance),
    )


def _track_moments(state: EllAdamState, grad: Any, usable: jax.Array) -> EllAdamState:
    keep = lambda b: jnp.where(usable, b, 1).astype(state.ell_rate.dtype)
    squares = jax.tree.map(lambda g: jnp.real(g * jnp.conj(g)), grad)
    return state._replace(
        first_moment=combine((keep(_B1), state.first_moment), (1 - _B1, grad)),
        second_moment=combine((keep(_B2), state.second_moment), (1 - _B2, squares)),
    )


def _precondition(tree: Any, second_moment: Any, used: jax.Array) -> Any:
    unbias = 1 / (1 - _B2**used)
    weights = jax.tree.map(lambda v: jax.lax.rsqrt(v * unbias + _EPSILON**2), second_moment)
    return multiply(weights, tree)


def _growth(slopes: Slopes, state: EllAdamState, used: jax.Array) -> jax.Array:
    """The factor that moves the reach towards the one that this batch asks for."""
    error = jnp.log(jnp.clip(slopes.change / _CHANGE, math.exp(-_UP), math.exp(_DOWN)))
    warming = used <= _WARM_UP
    # A straight loss calls for longer steps only while the batches agree on the way.
    wanted = (slopes.change > 0) | warming | (tree_norm(state.first_moment).value > 0.5)
    gain = jnp.where(warming, 0.75, _GAIN).astype(error.dtype)
    return jnp.where(slopes.informative & wanted, jnp.exp(-gain * error), 1)


def _decay(params: Any, shrink: jax.Array, mask: Any, second_moment: Any) -> Any:
    """shrink·params, in the leaves that `mask` picks and the entries that are trained."""
    mask = mask(params) if callable(mask) else True if mask is None else mask
    pick = lambda flag, x, v: jnp.where(jnp.logical_and(flag, v > 0), x, 0)
    flags = jax.tree.broadcast(mask, params)
    return combine((shrink, jax.tree.map(pick, flags, params, second_moment)))

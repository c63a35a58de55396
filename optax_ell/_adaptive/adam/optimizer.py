"""Adam that measures its own learning rate. docs/method-adam.md explains the method."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.adam.batch import Batch
from optax_ell._adaptive.adam.decay import Decay
from optax_ell._adaptive.adam.moments import Moments
from optax_ell._adaptive.adam.probe import Reach, probe
from optax_ell._adaptive.adam.travel import DistanceEstimate, Persistence
from optax_ell._adaptive.adam.typical import Typical, is_untypical
from optax_ell._adaptive.inputs import bind_loss
from optax_ell._interface import DriverLoss
from optax_ell._numerics.checks import check_real
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import norm_dtype
from optax_ell._numerics.trees import cast_like, combine, dot, multiply, widen_tree

# Each of these first steps is probed, so that the rate soon leaves its small initial value.
_WARM_UP_STEPS = 12
# Later probes are this many steps apart. A prime is unlikely to match a cycle in the data.
_PROBE_PERIOD = 23
# At 2, a step on a quadratic would go all the way to the current batch's own minimum.
_MIN_RATE_IN_REACHES = 1.5


class EllAdamState(NamedTuple):
    """The state of `ell_adam`. Log `ell_rate`, and watch `num_skipped`.

    Attributes:
        ell_rate: The learned rate, which `learning_rate` multiplies.
        reach: The rate at which a step typically changes the batch's slope by half.
        typical_norm: Running statistics of ‖g‖.
        persistence: How far the run has moved in a direction that is still downhill.
        first_moment: Adam's, of the normalised gradients, in float32 or better.
        second_moment: Likewise.
        slow_moment: The origin: the parameters from which that distance is measured.
        last_rate: The rate of the last step, kept in order to undo it; 0 once it is undone.
        num_updates: The number of calls of `update`, which is what a schedule is given.
        num_skipped: The number of those that had a zero or non-finite gradient.

    >>> import jax, jax.numpy as jnp, optax, optax_ell as oe
    >>> optimizer, x = oe.ell_adam(), jnp.ones(3)
    >>> f = lambda x: jnp.sum(x**2)
    >>> _, state = optimizer.update(jax.grad(f)(x), optimizer.init(x), x, value_fn=f)
    >>> print(f"{optax.tree.get(state, 'ell_rate'):.0e}")  # It starts small.
    5e-04
    """

    ell_rate: jax.Array
    reach: Reach
    typical_norm: Typical
    persistence: Persistence
    first_moment: optax.Updates
    second_moment: optax.Updates
    slow_moment: optax.Updates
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

    The rate comes from two measurements. The reach r is the rate at which a step changes
    the slope of the loss by half; every 23rd step, three more gradients on the current
    batch measure it. A network's curvature grows until it limits the rate in use, so r
    alone would keep the rate too low. The distance d is how far the parameters have moved
    in a direction that is still downhill, after Prodigy (Mishchenko and Defazio, arXiv
    2306.06101). Then

        x ← x − learning_rate · max(1.5 r, d) · m/√v,

    where m and v are Adam's moments, with Nesterov's momentum, of the gradients over
    their typical norm. The paper's theorem does not cover this method.

    Call `update(grad, state, params, value_fn=f)`, where `f(params)` is the loss on the
    current batch. Keywords that `f` names are passed on to it. A non-finite batch is
    skipped, and a step that caused one is undone. Pass `value=` too if the loss can be
    non-finite where its gradient is finite, as a logarithm can. Integer leaves of
    `params` are left unchanged.

    Linen's `TrainState.apply_gradients` and NumPyro's `SVI` pass on no `value_fn`.
    docs/minibatches.md shows what to call instead.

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
    hint = "To schedule it, use `optax.inject_hyperparams`." * callable(weight_decay)
    check_real("weight_decay", weight_decay, at_least=0, hint=hint)
    decays = not (isinstance(weight_decay, int | float) and weight_decay == 0)

    def init(params: optax.Params) -> EllAdamState:
        dtype = norm_dtype(params)
        scalar = lambda x: jnp.full((), x, dtype)
        zeros = lambda: widen_tree(optax.tree.zeros_like(params), dtype)
        return EllAdamState(
            ell_rate=scalar(0),
            reach=Reach.initial(dtype),
            typical_norm=Typical.initial(dtype),
            persistence=Persistence.initial(dtype),
            first_moment=zeros(),
            second_moment=optax.tree.zeros_like(params, dtype),
            slow_moment=zeros(),
            last_rate=scalar(0),
            num_updates=jnp.zeros((), jnp.int32),
            num_skipped=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: optax.Updates,
        state: EllAdamState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, EllAdamState]:
        extra_args.pop("grad", None)  # Meant for line searches, not for `value_fn`.
        fun = bind_loss("ell_adam", value_fn, params, extra_args)
        _check_masked(fun, params)
        params, old = jax.tree.map(jnp.asarray, (params, state))
        updates = jax.tree.map(_as_gradient, updates, params)
        if isinstance(value_fn, DriverLoss) and value_fn.box is not None:
            # A gradient at an active bound would count as progress, and raise the rate.
            updates = value_fn.box.free(params, updates)
        dtype = old.ell_rate.dtype
        scalar = lambda x: jnp.asarray(x).astype(dtype)
        multiplier = (
            learning_rate(old.num_updates) if callable(learning_rate) else learning_rate
        )
        decay = Decay.of(scalar(weight_decay), mask, params) if decays else None
        batch = Batch.of(updates, value, dtype, axis_name)
        step, new = _step(fun, old, batch, params, scalar(multiplier), decay, axis_name)
        return cast_like(step, updates), new

    return optax.GradientTransformationExtraArgs(init, update)


def _as_gradient(grad: Any, param: jax.Array) -> jax.Array:
    """`grad` as an array. An integer parameter is a constant, so its gradient is zero."""
    if jnp.issubdtype(param.dtype, jnp.inexact):
        return jnp.asarray(grad)
    # `jax.grad(..., allow_int=True)` gives float0, which `optax.apply_updates` can't add.
    return jnp.zeros_like(param if jnp.result_type(grad) == jax.dtypes.float0 else grad)


def _check_masked(fun: Callable[[optax.Params], jax.Array], params: Any) -> None:
    """Explains a `fun` that can't take the `MaskedNode`s which replace other groups."""
    is_masked = lambda x: isinstance(x, optax.MaskedNode)
    if not any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
        return
    try:
        jax.eval_shape(lambda part: fun(part), params)
    except Exception as error:
        raise TypeError(
            "Inside `optax.partition` or `optax.masked`, `ell_adam` calls `value_fn` with "
            "its own group of the parameters only, and that call failed. Fill in the "
            "others: `value_fn=lambda part: loss(jax.tree.map(lambda x, y: x if "
            "isinstance(y, optax.MaskedNode) else y, params, part))`. To hold some "
            "parameters still, use `optax.chain(optax.freeze(mask), ell_adam(...))`."
        ) from error


def _step(
    fun: Callable[[optax.Params], jax.Array],
    old: EllAdamState,
    batch: Batch,
    params: optax.Params,
    multiplier: jax.Array,
    decay: Decay | None,
    axis_name: Hashable | None,
) -> tuple[optax.Updates, EllAdamState]:
    """One update, in four stages. Each returns the state with its own fields renewed."""
    state = _count(old, batch)
    state, moments, size = _normalise(state, batch)
    state, undo = _measure_reach(state, batch, moments, fun, params, axis_name)
    x = widen_tree(params, old.ell_rate.dtype)
    state = _measure_distance(state, batch, moments, size, x, multiplier, decay)
    state = _back_off(state, old, undo)

    # Without a usable gradient, the only move is to undo the last step, at its own rate.
    rate = jnp.where(batch.usable, multiplier * state.ell_rate, old.last_rate)
    step = moments.step(rate, jnp.where(batch.usable, -moments.nesterov_weight, undo))
    if decay is not None:  # Exponential decay can't overshoot zero, whatever the rate.
        shrink = jnp.expm1(-jnp.where(batch.usable, rate, 0) * decay.strength)
        step = combine((1, step), (shrink, decay.select(x, moments.second)))
    return step, state._replace(last_rate=jnp.where(undo > 0, 0, rate))


def _count(state: EllAdamState, batch: Batch) -> EllAdamState:
    skipped = state.num_skipped
    return state._replace(
        num_updates=optax.safe_increment(state.num_updates),
        num_skipped=jnp.where(batch.usable, skipped, optax.safe_increment(skipped)),
    )


def _num_used(state: EllAdamState) -> jax.Array:
    """The number of gradients in the averages, as a float that is at least 1."""
    used = jnp.maximum(state.num_updates - state.num_skipped, 1)
    return used.astype(state.ell_rate.dtype)


def _normalise(
    state: EllAdamState, batch: Batch
) -> tuple[EllAdamState, Moments, jax.Array]:
    """Stage 1: divides the gradient by its typical norm, and adds it to Adam's moments.

    The last result is the norm of the normalised gradient.
    """
    count = _num_used(state)
    opposes_momentum = lambda: dot(batch.grad_with_norm(1.0), state.first_moment) < 0
    size, typical = state.typical_norm.observe(batch.norm, count, opposes_momentum)
    moments = Moments.after(
        state.first_moment,
        state.second_moment,
        batch.grad_with_norm(size),
        count,
        usable=batch.usable,
        restart=state.last_rate == 0,  # The momentum of an undone step is dropped.
    )
    state = state._replace(
        typical_norm=optax.tree.where(batch.usable, typical, state.typical_norm),
        first_moment=moments.first,
        second_moment=moments.second,
    )
    return state, moments, size


def _measure_reach(
    state: EllAdamState,
    batch: Batch,
    moments: Moments,
    fun: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    axis_name: Hashable | None,
) -> tuple[EllAdamState, jax.Array]:
    """Stage 2: if a probe is due, corrects the reach from the slopes that it finds.

    After a non-finite batch, the probe looks back along the momentum instead. One call
    serves both ends, so that the loss is compiled once. The second result is how far back
    the loss is finite again, in multiples of last_rate·m/√v; 0 means nothing to undo.
    """
    warm_up = _num_used(state) <= _WARM_UP_STEPS
    scheduled = warm_up | (state.num_updates % _PROBE_PERIOD == 0)

    def measure() -> tuple[Reach, jax.Array]:
        # Probe with a gradient of average norm. A small one would make a short probe,
        # which says nothing about the longer steps that large ones cause.
        forward = batch.grad_with_norm(state.reach.length * moments.rms_norm())
        # The last gradient is not stored, so its step can't be reversed exactly. Going back
        # by `far` gives a weighted mean of the earlier points, and going back by `near`
        # gives the previous point if the path was straight.
        near = moments.first_correction
        far = near + moments.nesterov_weight
        backward = combine((state.last_rate * far, moments.first))
        uphill = moments.precondition(optax.tree.where(batch.non_finite, backward, forward))
        other = jnp.where(batch.non_finite, near / far, -1)
        slopes = probe(fun, params, uphill, other, batch.norm, axis_name)

        undo = jnp.where(jnp.isfinite(slopes.other), near, 0)
        undo = jnp.where(jnp.isfinite(slopes.uphill), far, undo)
        undo = jnp.where(batch.non_finite & ~jnp.isfinite(slopes.here), undo, 0)
        # After the warm-up, a batch with no curvature at all leaves the reach as it is.
        counts = batch.usable & slopes.informative & ((slopes.change > 0) | warm_up)
        corrected = state.reach.observe(slopes.change, warm_up)
        return optax.tree.where(counts, corrected, state.reach), undo

    due = batch.non_finite | (batch.usable & scheduled)
    reach, undo = lazy_where(due, measure, (state.reach, jnp.zeros_like(state.ell_rate)))
    return state._replace(reach=reach), undo


def _measure_distance(
    state: EllAdamState,
    batch: Batch,
    moments: Moments,
    size: jax.Array,
    x: optax.Params,
    multiplier: jax.Array,
    decay: Decay | None,
) -> EllAdamState:
    """Stage 3: updates the distance, and sets the rate from it and the reach."""
    grad = moments.grad
    if decay is not None:  # A gradient that only balances the decay is no progress.
        pull = multiply(moments.rms(), decay.select(x, moments.second))
        grad = combine((1, grad), (decay.strength, pull))
    rate = state.ell_rate
    before = DistanceEstimate.load(state.slow_moment, state.persistence, x, rate)
    after = before.observe(x, grad, moments.rms, multiplier * rate, _num_used(state))
    # In a new region of the loss, the distance covered so far is a poorer guide.
    saved = optax.tree.where(is_untypical(size), after.halved().save(), after.save())
    new_rate = jnp.maximum(_MIN_RATE_IN_REACHES * state.reach.length, saved.distance)
    return state._replace(
        ell_rate=jnp.where(batch.usable, new_rate, rate),
        persistence=optax.tree.where(batch.usable, saved, state.persistence),
        slow_moment=before.origin,
    )


def _back_off(state: EllAdamState, old: EllAdamState, undo: jax.Array) -> EllAdamState:
    """Stage 4: if the last step is to be undone, halves the rate and the reach.

    The distance is measured from a new origin, or it would soon restore the old rate.
    """
    cautious = old.ell_rate / 2, old.reach.halved(), Persistence.initial(undo.dtype)
    current = state.ell_rate, state.reach, state.persistence
    rate, reach, persistence = optax.tree.where(undo > 0, cautious, current)
    return state._replace(ell_rate=rate, reach=reach, persistence=persistence)

"""Adam that measures its own learning rate. docs/minibatches.md explains the method."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.adam.probe import Reach, probe, rescale
from optax_ell._adaptive.adam.travel import Persistence, Travel
from optax_ell._adaptive.adam.typical import Typical, is_untypical
from optax_ell._adaptive.inputs import bind_loss
from optax_ell._interface import DriverLoss
from optax_ell._numerics.checks import check_real
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import Norm, norm_dtype, tree_norm
from optax_ell._numerics.trees import (
    cast_like,
    combine,
    dot,
    multiply,
    tree_where,
    widen_tree,
)

# Adam's constants. Gradients reach it with a norm near 1, so epsilon is relative.
_B1, _B2, _EPSILON = 0.9, 0.99, 1e-8
# Each of the first steps is probed. The period is a prime, to miss cycles in the data.
_WARM_UP, _PERIOD = 12, 23
# The least rate, in reaches. Two would take a quadratic batch to its own minimum.
_REACHES = 1.5


class EllAdamState(NamedTuple):
    """The state of `ell_adam`. Log `ell_rate`, and watch `num_skipped`.

    Attributes:
        ell_rate: The learned rate, which `learning_rate` multiplies.
        reach: The rate at which a batch typically changes its own slope by half.
        typical_norm: Running statistics of ‖g‖.
        persistence: How far the run has come with its gradients pointing onwards.
        first_moment: Adam's, of the normalised gradients, in float32 or better.
        second_moment: Likewise.
        slow_moment: The parameters from which that distance is measured.
        last_rate: The rate of the last step, kept in order to undo it; then 0.
        num_updates: The calls of `update`, which a schedule is given.
        num_skipped: Those that met a zero or non-finite gradient.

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

    The paper steps as far as the gradient can be trusted. This measures that reach in
    Adam's metric: every 23rd step it takes three more gradients on the current batch,
    and finds the rate r at which the slope changes by half. A network grows sharper
    until it meets the rate in use, so r alone would throttle it. The second measure is
    the distance d that the run has come with its gradients pointing onwards, after
    Prodigy (Mishchenko and Defazio, arXiv 2306.06101). Then

        x ← x − learning_rate · max(1.5 r, d) · m/√v,

    where m and v are Adam's moments, with Nesterov's momentum, of the gradients over
    their typical norm. The paper's theorem does not cover this method.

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
        updates, params, old = jax.tree.map(jnp.asarray, (updates, params, state))
        if isinstance(value_fn, DriverLoss) and value_fn.box is not None:
            # Pushing against a bound would pass for progress, and raise the rate.
            updates = value_fn.box.free(params, updates)
        scalar = lambda x: jnp.asarray(x).astype(old.ell_rate.dtype)
        factor = (
            learning_rate(old.num_updates) if callable(learning_rate) else learning_rate
        )
        decay = _Decay(scalar(weight_decay), mask) if decays else None
        step, new = _step(
            fun, old, updates, params, value, scalar(factor), decay, axis_name
        )
        return cast_like(step, updates), new

    return optax.GradientTransformationExtraArgs(init, update)


def _check_masked(fun: Callable[[optax.Params], jax.Array], params: Any) -> None:
    """`optax.masked` and `optax.partition` leave holes in `params`, for `fun` to fill."""
    is_hole = lambda x: isinstance(x, optax.MaskedNode)
    if not any(map(is_hole, jax.tree.leaves(params, is_leaf=is_hole))):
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


class _Decay(NamedTuple):
    strength: jax.Array
    mask: Any

    def select(self, params: optax.Params, second_moment: Any) -> optax.Params:
        """`params`, with zeros in leaves that the mask leaves out and untrained entries."""
        mask = self.mask(params) if callable(self.mask) else self.mask
        flags = jax.tree.broadcast(True if mask is None else mask, params)
        pick = lambda flag, x, v: jnp.where(jnp.logical_and(flag, v > 0), x, 0)
        return jax.tree.map(pick, flags, params, second_moment)


def _step(
    fun: Callable[[optax.Params], jax.Array],
    old: EllAdamState,
    grad: optax.Updates,
    params: optax.Params,
    value: ArrayLike | None,
    factor: jax.Array,
    decay: _Decay | None,
    axis_name: Hashable | None,
) -> tuple[optax.Updates, EllAdamState]:
    """One update. A zero or non-finite gradient enters no average."""
    dtype = old.ell_rate.dtype
    norm = Norm(*(x.astype(dtype) for x in tree_norm(grad)))
    failed = ~jnp.isfinite(norm.mantissa)
    if value is not None:
        failed |= ~jnp.isfinite(value)
    if axis_name is not None:  # Every device must take the same branch.
        failed = jax.lax.psum(failed.astype(jnp.int32), axis_name) > 0
    usable = ~failed & (norm.mantissa > 0)
    norm = Norm(*(jnp.where(usable, x, 1) for x in norm))
    sized = lambda size: rescale(
        jax.tree.map(lambda g: jnp.where(usable, g, 0), grad), norm, size
    )

    count = optax.safe_increment(old.num_updates)
    skipped = jnp.where(usable, old.num_skipped, optax.safe_increment(old.num_skipped))
    used = jnp.maximum(count - skipped, 1).astype(dtype)
    pushes_back = lambda: dot(sized(1.0), old.first_moment) < 0
    size, typical = old.typical_norm.observe(norm, used, pushes_back)
    typical = tree_where(usable, typical, old.typical_norm)
    scaled = sized(size)
    m, v = _moments(old, scaled, usable)
    # Nesterov's step is ahead·m + (1 − β₁)·debias·g.
    debias, ahead = 1 / (1 - _B1**used), _B1 / (1 - _B1 ** (used + 1))
    v_debias = 1 / (1 - _B2**used)
    of_v = lambda f: jax.tree.map(lambda v: f(v * v_debias + _EPSILON**2), v)
    precondition = lambda tree: multiply(of_v(jax.lax.rsqrt), tree)

    def measure() -> tuple[Reach, jax.Array]:
        """The new reach, and how far to go back along m if the last step was too long."""
        # At its own size, a small gradient would vouch for the steps of large ones.
        average = sized(old.reach.length * jnp.sqrt(optax.tree.sum(v) * v_debias))
        # The last gradient is gone, so its step can't be retraced. But `far` back lies a
        # mean of the earlier points, and `near` back the last one if the way was straight.
        near, far = debias, debias + ahead
        uphill = tree_where(failed, combine((old.last_rate * far, m)), average)
        other = jnp.where(failed, near / far, -1)
        slopes = probe(fun, params, precondition(uphill), other, norm, axis_name)
        back = jnp.where(jnp.isfinite(slopes.other), near, 0)
        back = jnp.where(jnp.isfinite(slopes.uphill), far, back)
        back = jnp.where(failed & ~jnp.isfinite(slopes.here), back, 0)

        telling = usable & slopes.informative & ((slopes.change > 0) | warming)
        reach = tree_where(telling, old.reach.observe(slopes.change, warming), old.reach)
        return tree_where(back > 0, old.reach.halved(), reach), back

    warming = used <= _WARM_UP
    due = failed | (usable & (warming | (count % _PERIOD == 0)))
    reach, back = lazy_where(due, measure, (old.reach, jnp.zeros((), dtype)))

    x, force = widen_tree(params, dtype), scaled
    if decay is not None:  # A gradient that only holds out against decay is no progress.
        decaying = decay.select(x, v)
        force = combine((1, scaled), (decay.strength, multiply(of_v(jnp.sqrt), decaying)))
    travel = Travel.load(old.slow_moment, old.persistence, x, old.ell_rate)
    moved = travel.observe(x, force, lambda: of_v(jnp.sqrt), factor * old.ell_rate, used)
    persistence = tree_where(is_untypical(size), moved.halved().save(), moved.save())
    rate = jnp.maximum(_REACHES * reach.length, persistence.distance)
    persistence, rate = tree_where(
        usable, (persistence, rate), (old.persistence, old.ell_rate)
    )
    # After a step too far the travel begins anew, or it would soon restore that rate.
    anew = Persistence.initial(dtype), old.ell_rate / 2
    persistence, rate = tree_where(back > 0, anew, (persistence, rate))

    last_rate = jnp.where(usable, factor * rate, old.last_rate)
    along_m = last_rate * jnp.where(usable, -ahead, back)
    step = precondition(combine((along_m, m), (-last_rate * (1 - _B1) * debias, scaled)))
    if decay is not None:  # No rate overshoots zero.
        shrink = jnp.expm1(-jnp.where(usable, last_rate, 0) * decay.strength)
        step = combine((1, step), (shrink, decaying))
    return step, EllAdamState(
        ell_rate=rate,
        reach=reach,
        typical_norm=typical,
        persistence=persistence,
        first_moment=m,
        second_moment=v,
        slow_moment=travel.origin,
        last_rate=jnp.where(back > 0, 0, last_rate),
        num_updates=count,
        num_skipped=skipped,
    )


def _moments(old: EllAdamState, grad: optax.Updates, usable: jax.Array) -> tuple[Any, Any]:
    keep = lambda share: jnp.where(usable, share, 1).astype(old.ell_rate.dtype)
    squares = jax.tree.map(lambda g: jnp.real(g * jnp.conj(g)), grad)
    moving = jnp.where(old.last_rate == 0, 0, _B1)  # An undone step leaves no momentum.
    return (
        combine((keep(moving), old.first_moment), (1 - _B1, grad)),
        combine((keep(_B2), old.second_moment), (1 - _B2, squares)),
    )

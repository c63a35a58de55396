"""Adam that measures its own learning rate. docs/minibatches.md explains the method."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._adaptive.adam.probe import Reach, probe, rescale
from optax_ell._adaptive.adam.stride import Persistence, stride
from optax_ell._adaptive.adam.typical import Typical
from optax_ell._adaptive.inputs import bind_loss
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
_WARM_UP, _PERIOD = 12, 17


class EllAdamState(NamedTuple):
    """The state of `ell_adam`. Log `ell_rate`, and watch `num_skipped`.

    Attributes:
        ell_rate: The learned rate, which `learning_rate` multiplies.
        reach: The rate at which a batch typically changes its own slope by half.
        typical_norm: Running statistics of ‖g‖.
        persistence: How far gradients agree over time; 1 if they are pure noise.
        first_moment: Adam's, of the normalised gradients, in float32 or better.
        second_moment: Likewise.
        slow_moment: The first moment again, with ten times the memory.
        last_rate: The rate of the last step, kept in order to undo it; then 0.
        num_updates: The calls of `update`, which a schedule is given.
        num_skipped: Those that met a zero or non-finite gradient.

    >>> import jax, jax.numpy as jnp, optax, optax_ell as oe
    >>> optimizer, x = oe.ell_adam(), jnp.ones(3)
    >>> f = lambda x: jnp.sum(x**2)
    >>> _, state = optimizer.update(jax.grad(f)(x), optimizer.init(x), x, value_fn=f)
    >>> print(f"{optax.tree.get(state, 'ell_rate'):.0e}")  # It starts small.
    6e-04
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

    The paper steps as far as the gradient can be trusted. This measures that distance
    in Adam's metric: every 17th step it takes three more gradients on the current
    batch, and finds the rate r at which the slope changes by half. Then

        x ← x − learning_rate · c · r · m/√v,

    where m and v are Adam's moments of the gradients over their typical norm, and c is
    smaller the more the batches differ and the nearer the run is to rest. The paper's
    theorem does not cover this method.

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
        updates, params, old = jax.tree.map(jnp.asarray, (updates, params, state))
        scalar = lambda x: jnp.asarray(x).astype(old.ell_rate.dtype)
        factor = (
            learning_rate(old.num_updates) if callable(learning_rate) else learning_rate
        )
        step, new = _step(fun, old, updates, params, value, scalar(factor), axis_name)
        if decays:
            rate = jnp.where(new.num_skipped == old.num_skipped, new.last_rate, 0)
            shrink = jnp.expm1(-rate * scalar(weight_decay))  # No rate overshoots zero.
            step = combine((1, step), (shrink, _decaying(params, mask, new.second_moment)))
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
    m, v, slow = _moments(old, sized(size), usable)
    m_debias, v_debias = 1 / (1 - _B1**used), 1 / (1 - _B2**used)

    def precondition(tree: Any) -> Any:
        weight = lambda v: jax.lax.rsqrt(v * v_debias + _EPSILON**2)
        return multiply(jax.tree.map(weight, v), tree)

    def persistence(mean: Any, keep: float) -> jax.Array:
        energy = jnp.maximum(optax.tree.sum(precondition(v)) * v_debias, _EPSILON)
        of_noise = (1 - keep) / (1 + keep) * (1 - keep ** (2 * used))
        return dot(mean, precondition(mean)) / (of_noise * energy)

    def measure() -> tuple[Reach, Persistence, jax.Array]:
        """The new reach and persistence, and whether the last step caused a failure."""
        # At its own size, a small gradient would vouch for the steps of large ones.
        average = sized(old.reach.length * jnp.sqrt(optax.tree.sum(v) * v_debias))
        back = combine((old.last_rate * m_debias, m))
        uphill = precondition(tree_where(failed, back, average))
        slopes = probe(fun, params, uphill, norm, axis_name)
        too_far = failed & jnp.isfinite(slopes.uphill) & ~jnp.isfinite(slopes.here)

        # A straight loss calls for longer steps only while the batches agree on the way.
        telling = (slopes.change > 0) | warming | (tree_norm(m).value > 0.5)
        telling &= usable & slopes.informative
        reach = tree_where(telling, old.reach.observe(slopes.change, warming), old.reach)
        reach = tree_where(too_far, old.reach.halved(), reach)
        sample = Persistence(persistence(m, _B1), persistence(slow, _B2))
        seen = old.persistence.observe(sample, jnp.where(usable & ~warming, factor, 0))
        return reach, seen, too_far

    warming = used <= _WARM_UP
    due = failed | (usable & (warming | (count % _PERIOD == 0)))
    unmeasured = old.reach, old.persistence, jnp.array(False)
    reach, seen, too_far = lazy_where(due, measure, unmeasured)

    rate = reach.length * stride(seen, typical.log_norm_variance, reach.scatter)
    last_rate = jnp.where(usable, factor * rate, old.last_rate)
    downhill = jnp.where(usable, last_rate, jnp.where(too_far, -last_rate, 0))
    return combine((-downhill * m_debias, precondition(m))), EllAdamState(
        ell_rate=rate,
        reach=reach,
        typical_norm=typical,
        persistence=seen,
        first_moment=m,
        second_moment=v,
        slow_moment=slow,
        last_rate=jnp.where(too_far, 0, last_rate),
        num_updates=count,
        num_skipped=skipped,
    )


def _moments(old: EllAdamState, grad: optax.Updates, usable: jax.Array) -> tuple[Any, ...]:
    keep = lambda share: jnp.where(usable, share, 1).astype(old.ell_rate.dtype)
    squares = jax.tree.map(lambda g: jnp.real(g * jnp.conj(g)), grad)
    moving = jnp.where(old.last_rate == 0, 0, _B1)  # An undone step leaves no momentum.
    return (
        combine((keep(moving), old.first_moment), (1 - _B1, grad)),
        combine((keep(_B2), old.second_moment), (1 - _B2, squares)),
        combine((keep(_B2), old.slow_moment), (1 - _B2, grad)),
    )


def _decaying(params: optax.Params, mask: Any, second_moment: Any) -> optax.Params:
    """`params`, with zeros in leaves that `mask` leaves out and entries not trained."""
    mask = mask(params) if callable(mask) else True if mask is None else mask
    pick = lambda flag, x, v: jnp.where(jnp.logical_and(flag, v > 0), x, 0)
    return jax.tree.map(pick, jax.tree.broadcast(mask, params), params, second_moment)

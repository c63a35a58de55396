"""Checks a finished run against what its ℓ promised."""

import dataclasses
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.families import Ell, check_ell, evaluate, formula
from optax_ell._ell.family import Family, sweep_shape
from optax_ell._ell.step import Options, check_options, step_size
from optax_ell._numerics.checks import check_flag, check_real, is_readable, is_traced
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.norm import tree_norm
from optax_ell._result import Result, Status
from optax_ell._transform.gd import ScaleByEllSmoothnessState
from optax_ell.theory._bounds import sure_decrease
from optax_ell.theory._stairs import is_resolved, promise

_ULPS = 8  # Rounding errors allowed per term of f or its gradient.
# Two evaluations of a step size agree to this share, in float32 and for a steep ℓ too.
_SAME_STEP = 3e-5
_CAVEAT = "A pass is evidence along this path, and no proof that ℓ is valid."
_UNAUDITED = (
    "the run had bounds, or it logged another step size than this ℓ gives. Audit a run "
    "without `bounds`, with its own ℓ in each lane, `num_nodes` and `integral_free`."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """What `audit` found, with one entry per lane. Step k leads from iterate k to k + 1.

    Attributes:
        holds: Whether the run was audited and no check failed. It is also the truth value.
        first_failure: The first step that missed its decrease or left the domain, or −1.
        shortfall: By how much it missed: inf if it left the domain, 0 without failure.
        first_rise: The first step at which the gradient norm rose, or −1. None unless
            the problem was declared convex.
        num_informative: The steps whose promise was larger than the rounding allowance.
        message: The verdict in words. Not available under `jit`.

    >>> import optax_ell as oe
    >>> ell = oe.Constant(0.6)
    >>> result = oe.minimize(lambda x: x**2 / 2, 1.0, oe.ell_gd(ell), max_steps=50)
    >>> report = oe.theory.audit(ell, result)
    >>> print(result.success, report.holds, report.first_failure)
    True False 0
    """

    holds: jax.Array
    first_failure: jax.Array
    shortfall: jax.Array
    first_rise: jax.Array | None
    num_informative: jax.Array

    @property
    def message(self) -> str:
        if np.ndim(self.holds):
            holds, informed = np.asarray(self.holds), np.asarray(self.num_informative) > 0
            unaudited = np.asarray(self._unaudited)
            others = {
                "failed": ~holds & ~unaudited,
                "inconclusive": holds & ~informed,
                "not audited": unaudited,
            }
            counts = "".join(f"; {x.sum()} {name}" for name, x in others.items() if x.any())
            held = f"{np.sum(holds & informed)} of {holds.size} lanes"
            return f"ℓ held in {held}{counts}. {_CAVEAT}"
        if self.holds and self.num_informative == 0:
            return f"Inconclusive: no promise stood out from rounding. {_CAVEAT}"
        if self.holds:
            rise = "The gradient norm rose by no more than rounding. "
            return (
                f"ℓ held on the steps whose promise stood out from rounding, which number "
                f"{self.num_informative}. Nothing is known of any others. "
                f"{rise * (self.first_rise is not None)}{_CAVEAT}"
            )
        if self._unaudited:
            return f"Not audited: {_UNAUDITED}"
        if self.first_failure < 0:
            return (
                f"Refuted: the gradient norm rose at step {self.first_rise}. "
                "Either f is not convex or ℓ is too small."
            )
        if self.shortfall == np.inf:
            return (
                f"Failed: step {self.first_failure} began or ended outside the domain. "
                "If the start was inside it, use a larger ℓ. (No ℓ guards a boundary at "
                "which f and its gradient stay finite.)"
            )
        return (
            f"Refuted: step {self.first_failure} fell short of its promised decrease by "
            f"{float(self.shortfall):.3g}. Use a larger ℓ. (This assumes the full steps "
            "of `ell_gd(ell)`. A rescaled step, as of `ell_sgd`, falls short too.)"
        )

    @property
    def _unaudited(self) -> Any:
        rose = False if self.first_rise is None else self.first_rise >= 0
        return ~(self.holds | (self.first_failure >= 0) | rose)

    def __bool__(self) -> bool:
        return bool(self.holds)

    def __repr__(self) -> str:
        if not is_readable(self, self.first_failure):
            return f"Audit(holds={self.holds!r}, ...)"
        return textwrap.fill(f"Audit: {self.message}", 88, subsequent_indent="  ")


def audit(
    ell: Ell,
    result: Result,
    *,
    convex: bool = False,
    num_nodes: int | None = None,
    integral_free: bool = False,
    value_error: ArrayLike | None = None,
) -> Audit:
    """Checks that each step of an `ell_gd` run had f(x) − f(x′) ≥ D(‖∇f(x)‖).

    A failure refutes ℓ. A pass is evidence along this path, and no proof. Where the
    quadrature misses γ, D gives way to what the step taken is sure of.

    Args:
        ell: The run's ℓ. For a sweep: one ℓ, or a family whose shape is that of the
            leading lane axes.
        result: What `minimize` returned with `ell_gd(ell)`.
        convex: Also check that the gradient norm never rose (Theorem 8.3).
        num_nodes: The run's `num_nodes`.
        integral_free: Whether the run used that option; it promises s² / (2ℓ(2s)).
        value_error: The absolute error in a value of f. The default is a cautious
            guess at rounding, from the sizes of f, the parameters and ℓ(0).

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> ell = oe.Affine(1.0, 1.0)
    >>> result = oe.minimize(jnp.cosh, 9.0, oe.ell_gd(ell), max_steps=50)
    >>> print(oe.theory.audit(ell, result, convex=True).holds)
    True
    """
    _check_result(result)
    check_ell(ell, scalar=False)
    options, convex = check_options(num_nodes, integral_free), check_flag("convex", convex)
    if value_error is not None:
        check_real("value_error", value_error, at_least=0)

    lanes = result.status.shape
    fields = ell if isinstance(ell, Family) else None
    shape = sweep_shape(ell)
    if shape != lanes[: len(shape)]:
        raise ValueError(
            f"`ell` has shape {shape}, but `result` has lanes {lanes}. Call `audit` inside "
            "the function that you sweep, where they line up."
        )

    def one(fields: Any, result: Result) -> Audit:
        lane_ell = ell if fields is None else fields
        return _audit_lane(lane_ell, result, convex, options, value_error)

    for _ in lanes:
        one = jax.vmap(one)
    spread = lambda x: jnp.broadcast_to(jnp.broadcast_to(x, shape).T, lanes[::-1]).T
    report = jax.jit(one)(jax.tree.map(spread, fields), result)
    if not is_traced(report) and np.any(report._unaudited):
        raise ValueError(f"`result` can't be audited: {_UNAUDITED}")
    return report


def _check_result(result: Any) -> None:
    if not isinstance(result, Result) or result.trace is None:
        raise TypeError(
            "`result` must be what `minimize` returned, with its trace; got a "
            f"{type(result).__name__}. Call `audit(ell, result)`."
        )
    if result.stochastic or _logged(result) is None:
        raise ValueError(
            "`result` must come from `minimize` with `ell_gd(ell)`: ℓ promises nothing "
            "about mini-batch values, other optimizers, or a chain with them."
        )


def _logged(result: Result) -> ScaleByEllSmoothnessState | None:
    """The state of `ell_gd`, unless the optimizer has another beside it."""
    ours = lambda x: isinstance(x, ScaleByEllSmoothnessState)
    state = result.opt_state
    state = state.inner_state if hasattr(state, "hyperparams") else state
    states = jax.tree.leaves(state, ours)
    return states[0] if len(states) == 1 and ours(states[0]) else None


def _audit_lane(
    ell: Ell, result: Result, convex: bool, options: Options, value_error: Any
) -> Audit:
    first_step = result.trace.first_step
    s = result.trace.grad_norm
    f = result.trace.value.astype(jnp.promote_types(result.value.dtype, s.dtype))
    steps = first_step + jnp.arange(len(s))
    taken = steps < result.num_steps
    following = lambda x: jnp.append(x[1:], x[-1])

    step = lambda s: step_size(
        ell, s, num_nodes=options.num_nodes, integral_free=options.integral_free
    )
    length = jnp.where(taken, s * step(s), 0)
    promised = (
        s * length / 2 if options.integral_free else _promise(ell, s, options, convex)
    )
    value_noise, norm_noise = _rounding(ell, result, f, length)
    if value_error is not None:
        value_noise = 2 * value_error + _ULPS * np.finfo(s.dtype).eps * promised.clip(0)

    shortfall = promised - (f - following(f))
    left = (steps == result.num_steps) & (result.status == int(Status.NON_FINITE))
    failed = (taken & ~(shortfall <= value_noise)) | left
    rose = taken & (following(s) - s > norm_noise) & convex
    # Under `jit` a run can't be refused, so nothing is said of it.
    norm, gamma = _logged(result)  # type: ignore[misc]
    differs = abs(step(norm) - gamma) > _SAME_STEP * gamma
    free = ~result._notes.bounded & ~(differs & (gamma > 0) & (norm < np.inf))
    taken, failed, rose = taken & free, failed & free, rose & free
    first = lambda flags: jnp.where(flags.any(), steps[jnp.argmax(flags)], -1)
    return Audit(
        holds=free & ~jnp.any(failed | rose),
        first_failure=first(failed),
        shortfall=jnp.where(left, np.inf, jnp.where(failed, shortfall, 0))[failed.argmax()],
        first_rise=first(rose) if convex else None,
        num_informative=jnp.sum(taken & (promised > value_noise)),
    )


def _promise(ell: Ell, s: jax.Array, options: Options, convex: bool) -> jax.Array:
    """D(s) if the step is known to be γ, and else a bound that holds for any step."""
    cautious = lambda: jax.lax.map(lambda s: promise(ell, s, options, convex=convex), s)
    if not formula(ell) or options.num_nodes is not None:
        return cautious()
    return lazy_where(~jnp.asarray(is_resolved(ell)), cautious, sure_decrease(ell, s))


def _rounding(
    ell: Ell, result: Result, f: jax.Array, length: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How far rounding may move a difference of values, and one of gradient norms."""
    s = result.trace.grad_norm
    arrays = jax.tree.leaves((result.value, result.params))
    eps = _ULPS * max(float(jnp.finfo(x.dtype).eps) for x in arrays)
    # ‖x‖ at both ends of each step, bounded from the run's start and from its end.
    size = jnp.minimum(
        result._start_norm + jnp.cumsum(length),
        tree_norm(result.params).value + jax.lax.cumsum(length, reverse=True),
    )
    # f may be a difference of larger terms, as x² − 2x + 1 and cosh x − 1 are.
    flat = evaluate(ell, jnp.zeros_like(s[0]))
    value = 2 * eps * jnp.abs(f) + eps * s * size + eps * flat * (1 + size**2)
    terms = s + flat + jnp.sqrt(flat) * jnp.sqrt(jnp.abs(f))
    return value, eps * terms + eps * size * evaluate(ell, s)

"""What a run returns."""

import dataclasses
import enum
import textwrap
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding, Notes, advise, describe
from optax_ell._interface import SearchState
from optax_ell._numerics.checks import is_readable


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds one of these as an integer array.

    Attributes:
        CONVERGED: The gradient norm is at most `tol`; with no `tol`, this is a minimum.
        MAX_STEPS: The steps ran out first.
        NON_FINITE: A value, gradient or parameter was NaN or infinite.
        STALLED: The run can make no more progress, and has not converged.
        STOPPED: The user's `stop` test was met.

    >>> import optax_ell as oe
    >>> result = oe.minimize(abs, 1.0, oe.ell_gd(oe.Constant(1e30)), max_steps=5)
    >>> oe.Status(int(result.status)).name
    'STALLED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    STALLED = 3
    STOPPED = 4


_MESSAGES = {
    Status.CONVERGED: "The gradient norm is within `tol`.",
    Status.MAX_STEPS: (
        "The steps ran out. Raise `max_steps`, or resume by passing this result as "
        "`params`."
    ),
    Status.NON_FINITE: (
        "A step gave a non-finite value, gradient or parameter; this is the last good "
        "point. Either the step was too long: use a larger (and positive) ℓ, a smaller "
        "learning rate, or an optimizer that learns ℓ. Or the data is bad: remove its "
        "NaNs, or skip such batches with `optax.apply_if_finite`."
    ),
    Status.STALLED: "The run stalled.",
    Status.STOPPED: (
        "`stop` ended the run. To go on, pass this result as `params`, with no `stop` or "
        "with one that this point doesn't meet."
    ),
}
_ABOVE_TOL = (
    "The gradient norm is still above `tol`. Leave `tol` out, and the run says why, or "
    "recognises a minimum that rounding hides."
)
_NO_SEARCH = (
    "Too large an ℓ or too small a rate also stalls a run, as does an optimizer that "
    "freezes or decays parameters."
)
_ROSE = (
    "The value ended above its start. Check that the chain negates the gradient exactly "
    "once: `ell_gd` does, `scale_by_ell_smoothness` doesn't. If it does, use a larger ℓ "
    "or a smaller learning rate."
)
_ALL_STEPS_TAKEN = (
    "The steps ran out, which is how a healthy stochastic run ends; `trace.value` shows "
    "its progress. To go on, pass this result as `params`, with the same key; if a "
    "schedule has reached 0, start from `result.params` with a new one."
)
_NO_FALL = "But `fun` doesn't fall along it. If you wrote its gradient, check that."
_STOCHASTIC_STALL = (
    "The run stalled: its updates are zero or lost in rounding. If a schedule has reached "
    "0, start from `result.params` with a new one. Otherwise use a smaller ℓ or a "
    "larger learning rate."
)
_SKIPPED = "Some steps were skipped, as `opt_state` counts: check the data for NaNs."


class Iterate(NamedTuple):
    """One point of a run, as `record`, `stop` and `best_by` see it.

    Attributes:
        params: The parameters after `num_steps` steps.
        value: The objective there; in a stochastic run, on one mini-batch.
        grad_norm: The gradient norm there; in a stochastic run, on one mini-batch.
        num_steps: The steps taken so far.
        opt_state: The optimizer's state.
        aux: The auxiliary output of `fun`, or None.

    >>> import optax_ell as oe
    >>> optimizer = oe.ell_gd(oe.Constant(4.0))
    >>> result = oe.minimize(
    ...     lambda x: x**2, 8.0, optimizer, max_steps=3, record=lambda it: it.params
    ... )
    >>> print(result.trace.records)
    [8. 4. 2. 1.]
    """

    params: optax.Params
    value: jax.Array
    grad_norm: jax.Array
    num_steps: jax.Array
    opt_state: optax.OptState
    aux: Any


class Trace(NamedTuple):
    """The history of one call; see `Result.trace`."""

    value: jax.Array
    grad_norm: jax.Array
    records: Any
    first_step: jax.Array


class Pauses(NamedTuple):
    """Lengths of the spells in which the parameters stood still."""

    current: jax.Array
    longest_ended: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: a pytree, so under `vmap` every field gains a lane axis.

    Attributes:
        params: The last good point.
        value: The objective at `params`.
        grad_norm: The gradient norm at `params`, less the entries that a bound holds.
        num_steps: The steps that led to `params`, including those before a resume.
        status: A `Status`, as an integer array.
        success: Whether `status` is `CONVERGED`.
        flat: Whether this is a success at which `fun` does not pin down some direction,
            at this precision. It is False where no review ran, as with a `tol`.
        message: Why the run ended and what to try next. Not available under `jit`.
        opt_state: The optimizer's state at `params`.
        trace: `trace.value` and `trace.grad_norm` have `max_steps + 1` entries; entry
            k belongs to step `trace.first_step + k`, and `first_step` is 0 unless the
            run was resumed. `trace.records` stacks what `record` returned. After a
            stop, the last point repeats.
        aux: The auxiliary output of `fun` at `params`, or None.
        best: The `Iterate` that `best_by` scored lowest, or None.
        stochastic: Whether values and gradient norms are mini-batch estimates.

    >>> import optax_ell as oe
    >>> oe.minimize(lambda x: x**2, 1.0, oe.ell_gd(oe.Constant(2.0)), max_steps=9)
    Result(CONVERGED, num_steps=1, value=0, grad_norm=0)
      This is a local minimum.
    """

    params: optax.Params
    value: jax.Array
    grad_norm: jax.Array
    num_steps: jax.Array
    status: jax.Array
    opt_state: optax.OptState
    trace: Trace
    aux: Any
    best: Iterate | None
    _pauses: Pauses
    _bad_start: jax.Array  # All of the `Notes`. Checkpoints know the leaf by this name.
    _start_norm: jax.Array  # ‖params‖ at entry 0, for the audit's rounding allowance.
    stochastic: bool = dataclasses.field(metadata={"static": True})

    @property
    def success(self) -> jax.Array:
        return self.status == int(Status.CONVERGED)

    @property
    def flat(self) -> jax.Array:
        return self._notes.flat

    @property
    def message(self) -> str:
        lanes = _Lane.of(self)
        if not np.ndim(self.status):
            return _explain(self, lanes[0])
        groups: Counter[tuple[Status, str]] = Counter()
        for lane, count in Counter(lanes).items():
            groups[Status(lane.status), _explain(self, lane)] += count
        return "\n".join(
            f"{count} × {status.name}: {text}"
            for (status, text), count in sorted(groups.items())
        )

    @property
    def _notes(self) -> Notes:
        return Notes.decode(self._bad_start)

    def __repr__(self) -> str:
        if not is_readable(self, self.status):
            return f"Result(status={self.status!r}, ...)"
        if np.ndim(self.status):
            head = f"lanes={self.status.shape}"
        else:
            head = (
                f"{Status(int(self.status)).name}, num_steps={self.num_steps}, "
                f"value={float(self.value):.6g}, grad_norm={float(self.grad_norm):.3g}"
            )
        if self.stochastic:
            head += "; figures are mini-batch estimates unless converged"
        wrap = lambda line: textwrap.fill(
            line, 88, initial_indent="  ", subsequent_indent="  "
        )
        return "\n".join([f"Result({head})", *map(wrap, self.message.splitlines())])


class _Lane(NamedTuple):
    """What the message of one lane depends on."""

    status: int
    notes: Notes
    rose: bool
    skipped: bool
    paused: bool
    idle: bool

    @classmethod
    def of(cls, result: Result) -> list["_Lane"]:
        first = np.asarray(result.trace.value[..., 0]).astype(float)
        skipped = np.zeros(np.shape(result.status), bool)
        for name in ("num_skipped", "total_notfinite"):  # ell_adam, apply_if_finite
            for _, count in optax.tree.get_all_with_path(result.opt_state, name):
                if np.shape(count) == skipped.shape:
                    skipped |= np.asarray(count) > 0
        columns = (
            np.asarray(result.value) > first + 0.01 * np.abs(first),
            skipped,
            result._pauses.current > 0,
            result.num_steps == result.trace.first_step,
        )
        listed = lambda arrays: zip(*(np.ravel(x).tolist() for x in arrays), strict=True)
        rows = np.ravel(result.status).tolist(), listed(result._notes), listed(columns)
        return [cls(s, Notes(*n), *rest) for s, n, rest in zip(*rows, strict=True)]


def _explain(result: Result, lane: _Lane) -> str:
    status, notes, params = Status(lane.status), lane.notes, result.params
    if isinstance(params, optax.LookaheadParams):
        params = params.fast
    has_float64 = all(jnp.finfo(x.dtype).bits == 64 for x in jax.tree.leaves(params))
    found = lambda notes: describe(notes, params, np.ndim(result.status), has_float64)
    if notes.finding in (Finding.BAD_START, Finding.CROSSED_BOUNDS):
        return found(notes)

    parts, stalled = [_MESSAGES[status]], status == Status.STALLED
    if result.stochastic:
        if status == Status.MAX_STEPS:
            parts = [_ALL_STEPS_TAKEN]
        if stalled:
            parts = [advise(_STOCHASTIC_STALL, "Or use float64.", has_float64)]
        parts += [_SKIPPED] * lane.skipped
    elif status == Status.MAX_STEPS and lane.rose:
        parts = [_ROSE]
    elif status == Status.CONVERGED and notes.finding != Finding.UNREVIEWED:
        parts = [found(notes)]
    elif status == Status.CONVERGED and lane.paused:  # As format 0.2 noted it.
        parts = [found(Notes(Finding.NOISY_MINIMUM))]
    else:
        parts += [found(notes)] if notes.finding else [_ABOVE_TOL] * stalled
        ours = isinstance(result.opt_state, SearchState)
        if stalled and notes.finding in (Finding.UNREVIEWED, Finding.STEP) and not ours:
            parts += [_NO_SEARCH]
        elif stalled and notes.finding == Finding.STEP:
            parts += [
                advise(_NO_FALL, "If rounding hides the fall, use float64.", has_float64)
            ]
    return " ".join(parts + ["No step was taken."] * lane.idle)

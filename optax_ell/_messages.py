"""Why a run ended: as a status, and in words that name a remedy.

`result` is always a `Result`, which can't be imported here because it imports this.
"""

import enum
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding, Notes, advise, describe
from optax_ell._interface import SearchState
from optax_ell._saved import notes_of


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds one of these as an integer array.

    Attributes:
        CONVERGED: The gradient norm is at most `tol`; with no `tol`, this is a minimum.
        MAX_STEPS: The steps ran out first.
        NON_FINITE: A value, gradient or parameter was NaN or infinite.
        STALLED: The run can make no more progress, and has not converged.
        STOPPED: The user's `stop` test was met.
        UNDETERMINED: No way down was found, but the point is flat, and may be no minimum.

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
    UNDETERMINED = 5


_MESSAGES = {
    Status.CONVERGED: "The gradient norm is within `tol`.",
    Status.MAX_STEPS: (
        "The steps ran out. Raise `max_steps`, or resume by passing this result as "
        "`params`. If `trace.value` only goes up and down, use a larger ℓ or a smaller "
        "learning rate."
    ),
    Status.NON_FINITE: (
        "A step gave a non-finite value, gradient or parameter; this is the last good "
        "point. Either the step was too long: use a larger (and positive) ℓ, a smaller "
        "learning rate, or an optimizer that learns ℓ. Or it went uphill: check that the "
        "chain negates the gradient exactly once. Or the data is bad: remove its NaNs, or "
        "skip such batches with `optax.apply_if_finite`."
    ),
    Status.STALLED: "The run stalled.",
    Status.UNDETERMINED: "No way down was found, so this may be a minimum.",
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
    "The steps ran out, which is how a stochastic run normally ends; `trace.value` shows "
    "its progress. To go on, pass this result as `params`, with the same key; if a "
    "schedule has reached 0, start from `result.params` with a new one."
)
_TO_SETTLE = "To rule out a valley or a plateau, try another start."
_NO_FALL = "But `fun` doesn't fall along it. If you wrote its gradient, check that."
_STOCHASTIC_STALL = (
    "The run stalled: its updates are zero or lost in rounding. If a schedule has reached "
    "0, start from `result.params` with a new one. Otherwise use a smaller ℓ or a "
    "larger learning rate."
)
_STOCHASTIC_RISE = (
    "The loss has risen, by more than the noise of its batches. Start again with a larger "
    "ℓ or a smaller learning rate; near a minimum, larger batches help too. If it still "
    "rises, check that the chain negates the gradient exactly once: `ell_sgd` does, "
    "`scale_by_ell_smoothness` doesn't."
)
_SKIPPED = "Some steps were skipped, as `opt_state` counts: check the data for NaNs."
_NOTABLE_RISE = 0.01  # Of an exact loss, as a share of its start. Less may be rounding.


def summarize(result: Any) -> str:
    """The message of one run, or a line for each kind of ending in a sweep."""
    lanes = _Lane.of(result)
    if not np.ndim(result.status):
        return _explain(result, lanes[0])
    groups: Counter[tuple[Status, str]] = Counter()
    for lane, count in Counter(lanes).items():
        groups[Status(lane.status), _explain(result, lane)] += count
    return "\n".join(f"{n} × {x.name}: {text}" for (x, text), n in sorted(groups.items()))


class _Lane(NamedTuple):
    """What the message of one lane depends on."""

    status: int
    notes: Notes
    rose: bool
    skipped: bool
    took_no_step: bool  # Nor did any other lane, or each message would stand twice.

    @classmethod
    def of(cls, result: Any) -> list["_Lane"]:
        skipped = np.zeros(np.shape(result.status), bool)
        for name in ("num_skipped", "total_notfinite"):  # ell_adam, apply_if_finite
            for _, count in optax.tree.get_all_with_path(result.opt_state, name):
                if np.shape(count) == skipped.shape:
                    skipped |= np.asarray(count) > 0
        first_step = result.trace.first_step if result.trace else 0
        no_step = np.full_like(skipped, np.all(result.num_steps == first_step))
        columns = has_risen(result), skipped, no_step
        listed = lambda arrays: zip(*(np.ravel(x).tolist() for x in arrays), strict=True)
        rows = np.ravel(result.status).tolist(), listed(notes_of(result)), listed(columns)
        return [cls(s, Notes(*n), *rest) for s, n, rest in zip(*rows, strict=True)]


def has_risen(result: Any) -> np.ndarray:
    """Whether the loss has risen in this call, for each lane."""
    if result.stochastic or result.trace is None:
        return np.asarray(result._notes.finding) == Finding.ROSE
    first = np.asarray(result.trace.value)[..., 0].astype(float)
    return np.asarray(result.value) > first + _NOTABLE_RISE * np.abs(first)


def _explain(result: Any, lane: _Lane) -> str:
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
        if lane.rose and status != Status.NON_FINITE:  # That has the same remedy.
            # The usual advice, to go on or to take longer steps, would make it worse.
            kept = parts if status == Status.CONVERGED else []
            parts = [*kept, _STOCHASTIC_RISE]
        parts += [_SKIPPED] * lane.skipped
    elif status == Status.MAX_STEPS and lane.rose:
        parts = [_ROSE]
    elif status == Status.UNDETERMINED:
        parts += [found(notes), _TO_SETTLE]
    elif status == Status.CONVERGED and notes.finding != Finding.UNCHECKED:
        parts = [found(notes)]
    else:
        parts += [found(notes)] if notes.finding else [_ABOVE_TOL] * stalled
        ours = isinstance(result.opt_state, SearchState)
        if stalled and notes.finding in (Finding.UNCHECKED, Finding.STEP) and not ours:
            parts += [_NO_SEARCH]
        elif stalled and notes.finding == Finding.STEP:
            parts += [advise(_NO_FALL, "If rounding hides it, use float64.", has_float64)]
    return " ".join(parts + ["No step was taken."] * lane.took_no_step)

"""What a run returns."""

import dataclasses
import enum
import textwrap
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_ell._numerics.checks import is_readable


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds one of these as an integer array.

    Attributes:
        CONVERGED: The gradient norm is at most `tol`; with no `tol`, this is a minimum.
        MAX_STEPS: The steps ran out first.
        NON_FINITE: A value, gradient or parameter was NaN or infinite.
        STALLED: The parameters stopped changing, and the run has not converged.

    >>> import optax_ell as oe
    >>> result = oe.minimize(abs, 1.0, oe.ell_gd(oe.Constant(1e30)), max_steps=5)
    >>> oe.Status(int(result.status)).name
    'STALLED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    STALLED = 3


_MESSAGES = {
    Status.CONVERGED: "The gradient norm is within `tol`.",
    Status.MAX_STEPS: (
        "The steps ran out. Raise `max_steps`, or resume by passing this result as "
        "`params`. If progress is slow, centre and scale the features, or use float64; "
        "`fun` may also have no minimum."
    ),
    Status.NON_FINITE: (
        "A step gave a non-finite value, gradient or parameter; this is the last good "
        "point. Either the step was too long: use a larger (and positive) ℓ, a smaller "
        "learning rate, or an optimizer that learns ℓ. Or the data is bad: remove its "
        "NaNs, or skip such batches with `optax.apply_if_finite`."
    ),
    Status.STALLED: (
        "The run stalled, and no minimum could be confirmed here. If you passed `tol`, "
        "leave it out: a minimum that rounding hides is then recognised. Otherwise use "
        "float64, which cures rounding from raw features and from terms of `fun` that "
        "cancel. If that fails too, start elsewhere: `fun` may be flat, non-smooth or at a "
        "saddle here. Too large an ℓ also stalls, as does an optimizer that freezes or "
        "decays parameters."
    ),
}
_AT_THE_LIMIT = (
    "This is a minimum, as nearly as the dtype allows: rounding keeps the gradient from "
    "falling further. For more digits, use float64."
)
_BAD_START = (
    "The start has a non-finite value, gradient or parameter, so no step was taken. "
    "Choose `params` inside the domain of `fun`, where it is differentiable, check the "
    "data for NaNs, or use float64 if it overflows."
)
_ROSE = (
    "The value ended above its start. Check that the chain negates the gradient exactly "
    "once: `ell_gd` does, `scale_by_ell_smoothness` doesn't. If it does, use a larger ℓ "
    "or a smaller learning rate."
)
_ALL_STEPS_TAKEN = (
    "The steps ran out, which is how a stochastic run ends unless a check meets a positive "
    "`tol`. To go on, pass this result as `params`, with the same key; if a schedule has "
    "reached 0, start from `result.params` with a new one."
)
_STOCHASTIC_STALL = (
    "The run stalled: its updates are zero or lost in rounding. If a schedule has reached "
    "0, start from `result.params` with a new one. Otherwise use a smaller ℓ, a larger "
    "learning rate or float64."
)
_SKIPPED = " Some steps were skipped, as `opt_state` counts: check the data for NaNs."


class Iterate(NamedTuple):
    """One point of a run, as `record` and `best_by` see it.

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
        grad_norm: The gradient norm at `params`.
        num_steps: The steps that led to `params`, including those before a resume.
        status: A `Status`, as an integer array.
        success: Whether `status` is `CONVERGED`.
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
      The gradient norm is within `tol`.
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
    _bad_start: jax.Array
    _start_norm: jax.Array  # ‖params‖ at entry 0, for the audit's rounding allowance.
    stochastic: bool = dataclasses.field(metadata={"static": True})

    @property
    def success(self) -> jax.Array:
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        codes = np.ravel(self.status)
        texts = np.array([_MESSAGES[Status(code)] for code in codes], object)
        if self.stochastic:
            texts[codes == Status.MAX_STEPS] = _ALL_STEPS_TAKEN
            texts[codes == Status.STALLED] = _STOCHASTIC_STALL
            for name in ("num_skipped", "total_notfinite"):  # ell_adam, apply_if_finite
                for _, count in optax.tree.get_all_with_path(self.opt_state, name):
                    if np.shape(count) == np.shape(self.status):
                        texts[np.ravel(count) > 0] += _SKIPPED
        else:
            start = np.ravel(self.trace.value[..., 0]).astype(float)
            rose = np.ravel(self.value) > start + 0.01 * np.abs(start)
            texts[rose & (codes == Status.MAX_STEPS)] = _ROSE
            paused = np.ravel(self._pauses.current) > 0
            texts[paused & (codes == Status.CONVERGED)] = _AT_THE_LIMIT
        idle = np.ravel(self.num_steps == self.trace.first_step)
        texts[idle] += " No step was taken."
        texts[np.ravel(self._bad_start)] = _BAD_START
        if not np.ndim(self.status):
            return str(texts[0])
        groups = Counter(zip(codes.tolist(), texts, strict=True))
        return "\n".join(
            f"{count} × {Status(code).name}: {text}"
            for (code, text), count in sorted(groups.items())
        )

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

"""What a run returns."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_ell._dataset import Variables
from optax_ell._findings import Notes
from optax_ell._messages import Status, summarize
from optax_ell._numerics.checks import is_readable, is_traced
from optax_ell._saved import unfold, unpickle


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

    `result[index]` picks lanes as NumPy would, over the lane axes only.

    Attributes:
        params: The last good point.
        value: The objective at `params`.
        grad_norm: The gradient norm at `params`, less the entries with an active bound.
        num_steps: The steps that led to `params`, including those before a resume.
        status: A `Status`, as an integer array.
        success: Whether `status` is `CONVERGED`.
        flat: Whether `fun` does not determine some direction here, at this precision. The
            status is then `CONVERGED` or `UNDETERMINED`. With a `tol` it is always False.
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
    _pauses: Pauses  # Read it through `_unfold`.
    _bad_start: jax.Array  # Read it through `_notes`.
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
        return summarize(self)

    def to_xarray(self, /, **axes: Any) -> Any:
        """Returns an `xarray.Dataset`, given the values along each lane axis in order.

        It holds `status` by name, `success`, `flat`, `value`, `grad_norm` and `num_steps`.
        The trace is `trace_value` and `trace_grad_norm`, along `step`. Each record lies
        along `record_step`, under its own key or as `record`. A `NON_FINITE` lane is ∞
        after its last good step, so it ranks last. This needs the `xarray` extra.

        >>> import jax, optax, optax_ell as oe
        >>> run = lambda rate: oe.minimize(abs, 1.0, optax.sgd(rate), max_steps=1, tol=0)
        >>> data = jax.vmap(run)(jax.numpy.array([0.25, 0.5])).to_xarray(rate=[0.25, 0.5])
        >>> print(data.trace_value.sel(rate=0.5).values)
        [1.  0.5]
        """
        variables = Variables(self, axes)
        variables.add_result(self)
        return variables.to_dataset()

    @property
    def _record_every(self) -> np.ndarray:
        """For each lane of a result that has records."""
        count = jax.tree.leaves(self.trace.records)[0].shape[self.status.ndim]
        span = self.trace.value.shape[-1] - 1 - np.asarray(self._unfold()[1])
        return np.maximum(span // max(count - 1, 1), 1)

    @property
    def _notes(self) -> Notes:
        return Notes.decode(self._bad_start)

    __setstate__, _unfold = unpickle, unfold

    def __getitem__(self, index: Any) -> "Result":
        lanes = np.shape(self.status)
        picked = _pick(lanes, index)
        if any(np.shape(x)[: len(lanes)] != lanes for x in jax.tree.leaves(self)):
            raise ValueError(
                f"Some field of `result` does not start with the lane axes {lanes}. "
                "Leave the `out_axes` of `jax.vmap` at 0."
            )
        # With `...` NumPy gives an array, and not a scalar, which Orbax would refuse.
        return jax.tree.map(lambda x: x[*picked, ...], self)

    # Or Python would iterate by `__getitem__`, and a result would pass for a sequence.
    __iter__ = None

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
            head += "; value and grad_norm are mini-batch estimates unless converged"
        wrap = lambda line: textwrap.indent(textwrap.fill(line, 86), "  ")
        return "\n".join([f"Result({head})", *map(wrap, self.message.splitlines())])


def _pick(lanes: tuple[int, ...], index: Any) -> tuple[np.ndarray, ...]:
    """The picked lanes' place on each axis. NumPy finds them, as JAX checks no range."""
    if isinstance(index, str):
        raise TypeError(f"An index picks lanes. For a field, write `result.{index}`.")
    if not lanes:
        raise IndexError("`result` is a single run. Only one from `jax.vmap` has lanes.")
    if is_traced(index):
        raise TypeError(
            "A traced `index` can't be checked against the lanes. Pick them outside `jit`, "
            "or use `jax.tree.map(lambda x: x[index], result)`, which clamps it."
        )
    try:
        return tuple(places[index] for places in np.indices(lanes))
    except IndexError as error:
        raise IndexError(f"`result` has lanes {lanes}: {error}") from None

"""Curves against the step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from optax_ell._messages import has_risen
from optax_ell._numerics.checks import check_flag, is_numeric, is_real
from optax_ell._result import Result, Status
from optax_ell._sweep.cells import FIELDS, quantile
from optax_ell.plot import _common

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Curve(NamedTuple):
    steps: np.ndarray
    values: np.ndarray
    failed: Any
    rose: Any = False


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    *,
    minimum: float | None = None,
    records: bool | Callable[[Any], ArrayLike] = False,
    band: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draws the gradient norm, the value above `minimum`, or a record, against the step.

    A sweep gets a curve per lane, in one colour. A cross ends each `NON_FINITE` run.
    Only the curve of a run whose loss has risen may leave the top of the axis.

    Args:
        results: One result, several, or a mapping from labels to results.
        minimum: f*, to draw f − f* in place of the gradient norm. With `records`, it is
            subtracted from the record.
        records: True to draw `trace.records`, or a function that picks one array from
            them.
        band: Draw a sweep's median, and shade between its quartiles. A lane that has
            ended keeps its last value or, if it is `NON_FINITE`, counts as the worst.
        ax: Where to draw; by default, a new figure.

    >>> import optax_ell as oe
    >>> result = oe.minimize(lambda x: x**2, 1.0, oe.ell_gd(oe.Constant(4)), max_steps=9)
    >>> oe.plot.convergence({"ℓ = 4": result}).get_ylabel()
    'gradient norm'
    """
    labels, runs = _common.labelled("results", results, Result)
    band = check_flag("band", band)
    if not callable(records) and check_flag("records", records):
        records = lambda recorded: recorded
    field = "grad_norm" if minimum is None else "value"
    offset = _common.as_number(minimum) or 0
    groups = [_curves(result, records or field, offset) for result in runs]
    # Below `minimum` is noise or rounding, but a record may well be negative.
    values = np.concatenate([curve.values for curves in groups for curve in curves])
    log = bool(np.any(values > 0)) and (minimum is not None or not np.any(values < 0))

    ours, ax, named = ax is None, _common.axes_or_new(ax), []
    top, drawn_before = _top([x for curves in groups for x in curves]), ax.dataLim.y1
    for index, (label, result, curves) in enumerate(zip(labels, runs, groups, strict=True)):
        style: dict[str, Any] = {"linestyle": _common.line_style(index)}
        if band and len(curves) > 1:
            named.append(_draw_band(ax, curves, log, top, label=label, **style))
            continue
        style["alpha"] = 0.5 if np.ndim(result.status) else 1
        named.append(_draw(ax, curves[0], log, top, label=label, **style))
        for curve in curves[1:]:
            _draw(ax, curve, log, top, color=named[-1].get_color(), **style)
    if max(top, drawn_before) > (0 if log else -np.inf):
        ax.dataLim.y1 = min(ax.dataLim.y1, max(top, drawn_before))
    if log:  # A band that reaches below 0 is shaded down to the axis.
        ax.set_yscale("log", nonpositive="clip" if band else "mask")
    name = "f − f*" if minimum is not None else "record" if records else FIELDS[field]
    estimated = not records and any(result.stochastic for result in runs)
    ax.set(xlabel="step", ylabel=name + " (mini-batch estimate)" * estimated)
    if isinstance(results, Mapping):
        _common.add_legend(ax, named, ours=ours)
    return ax


def _top(curves: list[_Curve]) -> float:
    """The highest value to show: every start, and all of a run that has not risen."""
    cut = not all(curve.rose for curve in curves)
    shown = [x.values[:1] if cut and x.rose else x.values for x in curves]
    return max(np.max(x, where=np.isfinite(x), initial=-np.inf) for x in shown)


def _curves(result: Result, source: Any, offset: float) -> list[_Curve]:
    """A curve for each lane, of a field of the trace or of the record that is picked."""
    if result.trace is None:
        raise ValueError("A result in `results` has no trace to draw. Keep its `trace`.")
    every: Any
    if isinstance(source, str):
        rows = np.asarray(getattr(result.trace, source), float)
        every = np.ones(result.status.shape, int)
    else:
        rows, every = _pick_record(result, source), result._record_every
    first, last, status = jax.device_get(
        (result.trace.first_step, result.num_steps, result.status)
    )
    curves, rose = [], has_risen(result)
    for lane in np.ndindex(status.shape):
        # The first row after a stop holds the last point.
        steps = np.append(np.arange(first[lane], last[lane], every[lane]), last[lane])
        steps = steps[: rows.shape[-1]]
        values = rows[lane][: len(steps)] - offset
        curves.append(_Curve(steps, values, status[lane] == Status.NON_FINITE, rose[lane]))
    return curves


def _pick_record(result: Result, pick: Callable[[Any], Any]) -> np.ndarray:
    leaves = jax.tree.leaves(result.trace.records)
    if not leaves:
        raise ValueError(
            "`records` is set, but a result has none. Pass `record` to its run, as in "
            "`record=lambda it: loss(it.params, data)`."
        )
    record, shape = pick(result.trace.records), leaves[0].shape[: result.status.ndim + 1]
    drawable = is_numeric(record) and np.shape(record) == shape
    if not drawable or not (is_real(record.dtype) or record.dtype == bool):
        raise ValueError(
            f"`records` must pick one real array of shape {shape}, got "
            f"{jax.tree.map(np.shape, record)}. Pass a function of `trace.records`, such "
            'as `lambda r: r["loss"]` or `lambda r: r[..., 0]`.'
        )
    return np.asarray(record, float)


def _draw(ax: Axes, curve: _Curve, log: bool, top: float, **style: Any) -> Any:
    """Draws the curve so that at least one mark shows, and returns its line."""
    steps, values, failed, _ = curve
    shown = np.flatnonzero(np.isfinite(values) & ((values > 0) | (not log)))
    last = int(shown[-1]) if len(shown) else -1
    marked = failed or len(shown) < 2
    if marked:
        style |= {"marker": "x" if failed else "o", "markevery": [last], "zorder": 3}
    (line,) = ax.plot(steps, values, **style)
    if marked and (not len(shown) or values[last] > top):
        # The mark goes on the lower edge for 0, and else on the upper.
        style |= {"color": line.get_color(), "label": None, "clip_on": False}
        style["markevery"], height = [-1], 0 if values[last] <= 0 else 1
        ax.update_datalim([(steps[last], 1)], updatey=False)
        ax.plot(steps[last], height, transform=ax.get_xaxis_transform(), **style)
    return line


def _draw_band(ax: Axes, curves: list[_Curve], log: bool, top: float, **style: Any) -> Any:
    # Resumed lanes may start at different steps, and the median needs them all.
    steps = np.unique(np.concatenate([curve.steps for curve in curves]))
    steps = steps[steps >= max(curve.steps[0] for curve in curves)]

    def held(curve: _Curve) -> np.ndarray:
        values = curve.values[np.searchsorted(curve.steps, steps, side="right") - 1]
        return np.where(curve.failed & (steps > curve.steps[-1]), np.inf, values)

    table = np.stack([held(curve) for curve in curves], axis=-1)
    low, median, high = (quantile(table, share) for share in (0.25, 0.5, 0.75))
    failed = 2 * sum(curve.failed for curve in curves) >= len(curves)
    line = _draw(ax, _Curve(steps, median, failed), log, top, **style)
    # A failed quartile is shaded up to the highest value that any lane has shown.
    high = np.minimum(high, table.max(where=np.isfinite(table), initial=-np.inf))
    ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return line

"""The outcome of a sweep against one or two of its parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from optax_ell._numerics.checks import is_real
from optax_ell._result import Result
from optax_ell._sweep.comparison import Scale, as_sweeps, compare
from optax_ell._sweep.study import Sweep
from optax_ell.plot._common import (
    add_legend,
    as_number,
    as_text,
    axes_or_new,
    labelled,
    line_style,
    subplots,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

PerLane = ArrayLike | Callable[[Any], ArrayLike]

_CROSS: dict[str, Any] = {"marker": "x", "color": "crimson", "label": "failed"}
_DOT: dict[str, Any] = {"marker": ".", "color": "gray", "label": "not converged"}
_STAR: dict[str, Any] = {"ms": 14, "c": "k", "mfc": "white", "mec": "black", "zorder": 4}
_GREY = "0.88"
# If one gap takes this share of an axis, the other values are too crowded to read.
_MAX_GAP = 0.85


def sweep(
    result: Sweep | Result | Sequence[Sweep | Result] | Mapping[Any, Sweep | Result],
    *names: str,
    color: str | PerLane | None = None,
    minimum: ArrayLike | None = None,
    failed: PerLane | None = None,
    ax: Any = None,
    **parameters: Any,
) -> Any:
    """Draws a sweep as a curve over one axis, or a heat map over two.

    The other axes, such as seeds, are reduced by the median, in which a failed lane counts
    as the worst. A star marks the cell that `Sweep.best` picks. If half of a cell's lanes
    failed, it gets a cross, or is grey for want of a number. It gets a dot if half neither
    converged nor met `stop` where they were meant to, and may lie above the scale if their
    loss has risen.

    Args:
        result: A `Sweep`, or a `Result` from `jax.vmap`. To compare methods on one scale,
            a mapping from their names to those.
        names: For a `Sweep`, the axis to draw across, and then any to draw upwards.
        color: "num_steps", "grad_norm", "value", an array with a number for each lane, or
            a function of the result that gives one. The default is "num_steps". It is
            "value" with `minimum`, and for a stochastic sweep in which no lane converged
            or was stopped.
        minimum: f*, to subtract from the values or the array.
        failed: Marks more lanes as failed than those that are `NON_FINITE` or have no
            finite `color`. It is an array over the leading axes, or a function as above.
        ax: Where to draw; by default, a new figure. Each heat map needs its own axes.
        **parameters: For a `Result`, the values along its first lane axis, and its second.

    Returns:
        The axes. For the heat maps of a mapping or a list, an array of them.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> step = lambda l0, l1: oe.ell_gd(oe.Affine(l0, l1))
    >>> run = lambda l0, l1: oe.minimize(jnp.cosh, 9.0, step(l0, l1), tol=1e-3)
    >>> study = oe.sweep(run, dict(l0=[1, 2, 4], l1=[0.01, 1]))
    >>> oe.plot.sweep(study, "l1", "l0").get_xlabel()
    'l1'
    """
    titles, results = labelled("result", result, Sweep, Result)
    sweeps, names = as_sweeps(results, names, parameters)
    methods, scale = compare(sweeps, names, color, as_number(minimum), failed)
    scale = scale._replace(label=as_text(scale.label))
    if len(names) == 1:
        return _draw_curves(ax, titles, methods, scale)
    size = (1 + 3.8 * len(methods), 4.2) if len(methods) > 1 else None
    panels = np.ravel(subplots(len(methods), figsize=size) if ax is None else ax)
    if len(panels) != len(methods):
        raise ValueError(f"`ax` must hold {len(methods)} axes, one for each heat map.")
    _draw_maps(panels, titles, methods, scale, ours=ax is None)
    return panels[0] if isinstance(result, Result | Sweep) else panels


def _draw_maps(panels: Any, titles: Any, methods: Any, scale: Scale, ours: bool) -> None:
    norm: Any = scale.kind
    marks: dict[str, Any] = {}
    for ax, title, (axes, cells, dotted) in zip(panels, titles, methods, strict=True):
        shown = np.isfinite(cells.median)
        shade = np.ma.masked_invalid(cells.median.T)
        image = ax.imshow(shade, origin="lower", aspect="auto", norm=norm)
        image.set_cmap(image.cmap.with_extremes(bad=_GREY))
        norm = image.norm  # The panels share it, so `set_clim` on one changes all.
        for chosen, mark in ((cells.failed & shown, _CROSS), (dotted & shown, _DOT)):
            points = ax.scatter(*np.nonzero(chosen), **mark)
            marks |= {mark["label"]: points} if chosen.any() else {}
        if cells.best[0].size:
            marks[scale.star] = ax.plot(*cells.best, "*", label=scale.star, **_STAR)[0]
        if not shown.all():
            marks["grey"] = ax.plot([], [], "s", color=_GREY, ms=10, label="no number")[0]
        for axis, (name, values) in zip((ax.xaxis, ax.yaxis), axes.items(), strict=True):
            _label_places(axis, values)
            axis.set_label_text(as_text(name))
        if title is not None:
            ax.set_title(title)
    if np.isfinite(scale.top):
        image.set_clim(scale.bottom, scale.top)
    extend, beside = "max" if scale.cut else "neither", panels if len(panels) > 1 else ax
    ax.figure.colorbar(image, ax=beside, label=scale.label, extend=extend)
    add_legend(ax, list(marks.values()), ours=ours)


def _draw_curves(given: Axes | None, titles: Any, methods: Any, scale: Scale) -> Axes:
    ax, named, several, (name,) = axes_or_new(given), [], len(methods) > 1, methods[0].axes
    values = np.array([*dict.fromkeys(x for each in methods for x in each.axes[name])])
    places = dict(zip(map(str, values), _place(ax, values), strict=True))
    ax.set(xlabel=as_text(name), ylabel=scale.label, yscale=scale.kind)
    for index, (axes, cells, dotted) in enumerate(methods):
        label = titles[index]
        x, y = (
            np.array([places[str(x)] for x in axes[name].astype(values.dtype)]),
            cells.median,
        )
        shown, order = np.isfinite(y) & (y <= scale.top), np.argsort(x)
        style: dict[str, Any] = {"marker": ".", "ls": line_style(index), "label": label}
        (line,) = ax.plot(x[order], np.where(shown, y, np.nan)[order], **style)
        named += [line] * (label is not None)
        own = {"color": line.get_color()}
        cross, dot = (mark | own if several else mark for mark in (_CROSS, _DOT))
        for chosen, mark in ((cells.failed, cross), (dotted, dot | {"s": 160})):
            ax.scatter(x[chosen & shown], y[chosen & shown], zorder=3, **mark)
        if cells.best[0].size:
            star: Any = _STAR | ({"mec": line.get_color()} if several else {})
            ax.plot(x[cells.best], y[cells.best], "*", label=scale.star, **star)

        # What lies off the scale is marked along the top, in a row for each method.
        above = own | {"marker": "^", "label": "off the scale"}
        for chosen, mark in ((cells.failed, cross), (~cells.failed, above)):
            off = x[chosen & ~shown]
            heights = np.full(len(off), 0.97 - 0.035 * index)
            ax.scatter(off, heights, transform=ax.get_xaxis_transform(), **mark)
        ax.update_datalim(np.c_[x, np.ones(len(x))], updatey=False)
    ax.set_ymargin(0.07 + 0.05 * len(methods))
    ax.autoscale_view()
    handles = add_legend(ax, named, ours=given is None).legend_handles
    for handle in handles[len(named) :] * several:  # These marks are no one method's.
        getattr(handle, "set_markeredgecolor", handle.set_color)("gray")
    return ax


def _place(ax: Axes, values: np.ndarray) -> np.ndarray:
    """Where the values go: on a log axis, on a linear one, or evenly with their labels."""
    if is_real(values.dtype) and np.isfinite(x := values.astype(float)).all():
        positive = x[x > 0]
        geometric = _widest_gap(np.log(positive)) < _widest_gap(positive)
        if not geometric and _widest_gap(x) < _MAX_GAP:
            return x
        if geometric and x.min() > 0 and _widest_gap(np.log(x)) < _MAX_GAP:
            ax.set_xscale("log")
            return x
    _label_places(ax.xaxis, values)
    return np.arange(len(values))


def _widest_gap(x: np.ndarray) -> float:
    """As a share of the whole range. Two values are as even as they can be."""
    x = np.unique(x)
    return np.diff(x).max() / np.ptp(x) if len(x) > 2 else 0.0


def _label_places(axis: Axis, values: np.ndarray) -> None:
    """Labels every name, and up to seven numbers, with the digits that tell them apart."""
    texts = [as_text(x) for x in values]
    if values.dtype.kind == "f":
        distinct = {*values[values == values].tolist(), 1.0}  # 0.9999 must not pass for 1.
        enough = lambda digits: len({f"{x:.{digits}g}" for x in distinct}) == len(distinct)
        digits = next(filter(enough, range(3, 18)))
        texts = [re.sub(r"e\+?(-?)0?", r"e\1", f"{x:.{digits}g}") for x in values]  # 1e-6
    every = -(-len(values) // 7) if is_real(values.dtype) else 1
    axis.set_ticks(range(0, len(values), every), texts[::every])
    if axis is axis.axes.xaxis and max(map(len, texts[::every])) > 4:
        axis.set_tick_params(labelrotation=45)

"""The outcome of a sweep against one or two of its parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
from jax.typing import ArrayLike

from optax_ell._numerics.checks import is_real
from optax_ell._result import Result, Status
from optax_ell.plot._common import LABELS, as_offset, axes_or_new, quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

F = TypeVar("F", bound=Callable[..., Any])
_ESTIMATE = " (mini-batch estimate)"
_CROSS: dict[str, Any] = {"marker": "x", "color": "crimson", "label": "failed"}
_DOT: dict[str, Any] = {"marker": ".", "color": "gray", "label": "not converged"}
_STAR: dict[str, Any] = {"ms": 14, "mfc": "white", "mec": "black", "label": "best"}


class _Cells(NamedTuple):
    """Arrays with an entry for each combination of the named parameters."""

    shade: np.ndarray  # ∞ where there is none.
    crossed: np.ndarray
    dotted: np.ndarray
    best: tuple[np.ndarray, ...]  # An index of one cell, or of none.
    top: float  # The highest shade that the scale must reach.
    scale: str


def _minimum_may_name_an_axis(function: F) -> F:
    """Keeps a swept parameter called `minimum` among the others, and in its place."""

    @functools.wraps(function)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        if np.ndim(keywords.get("minimum", 0)) == 1:
            keywords = {k + " " * (k == "minimum"): x for k, x in keywords.items()}
        return function(*args, **keywords)

    return cast(F, wrapper)


@_minimum_may_name_an_axis
def sweep(
    result: Result,
    *,
    color: str | ArrayLike | None = None,
    minimum: ArrayLike | None = None,
    failed: ArrayLike | None = None,
    ax: Axes | None = None,
    **parameters: ArrayLike,
) -> Axes:
    """Draws a sweep as a curve over one parameter, or a heat map over two.

    Further lane axes, such as seeds, are reduced by the median, in which a failed lane
    counts as the worst. A star marks the lowest cell. A cell gets a cross if at least half
    of its lanes failed, and a dot if they did not converge where they were meant to. The
    scale ends below cells that diverged.

    Args:
        result: A result with a lane axis for each parameter, and any more after those.
        color: "num_steps", "grad_norm", "value", or an array with a number for each lane.
            The default is "num_steps". It is "value" with `minimum`, and for a stochastic
            sweep in which no lane converged or was stopped.
        minimum: f*, to subtract from the values or the array.
        failed: Which lanes failed; by default, the `NON_FINITE` ones and those whose
            `color` is not finite.
        ax: Where to draw; by default, a new figure.
        **parameters: The values along the first lane axis and then the second, by name.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> run = lambda ell: oe.minimize(jnp.cosh, 9.0, oe.ell_gd(ell), max_steps=99)
    >>> l0, l1 = [1.0, 2.0, 4.0], [0.01, 1.0]
    >>> result = jax.vmap(jax.vmap(run))(oe.Affine.grid(l0, l1))
    >>> oe.plot.sweep(result, l0=l0, l1=l1).get_xlabel()
    'l0'
    """
    axes = _check_axes(result, parameters)
    if color is None:
        color = "value" if minimum is not None or _takes_all_steps(result) else "num_steps"
    values, label = _values(result, color, minimum)
    cells = _reduce(result, values, failed, len(axes), counts=label == LABELS["num_steps"])
    if (repeats := values.size // cells.shade.size) > 1:
        label += f", median of {repeats}"

    ax = axes_or_new(ax)
    (_draw_curve if len(axes) == 1 else _draw_map)(ax, cells, axes, label)
    if _ESTIMATE in label:  # One noisy batch often ranks the cells wrongly.
        for star in (x for x in ax.lines if x.get_label() == _STAR["label"]):
            star.set_label("lowest on its last batch")
    _add_legend(ax)
    return ax


def _check_axes(result: Any, parameters: dict[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be a `Result`, got {type(result).__name__}.")
    axes = {name.rstrip(): np.asarray(x) for name, x in parameters.items()}
    lanes, shapes = np.shape(result.status), [x.shape for x in axes.values()]
    if len(axes) not in (1, 2) or shapes != [(n,) for n in lanes[: len(axes)]]:
        raise ValueError(
            f"`result` has lanes {lanes}, and the keywords {list(axes)} have shapes "
            f"{shapes}. Give the values along the first one or two lane axes, in their "
            "order, as in `sweep(result, l1=l1s, rho=rhos)`."
        )
    if 0 in lanes:
        raise ValueError("`result` has no lanes. Check the index that picked them.")
    return axes


def _ended_early(result: Result) -> np.ndarray:
    return np.isin(result.status, [Status.CONVERGED, Status.STOPPED])


def _takes_all_steps(result: Result) -> bool:
    """A result doesn't hold `tol` or `stop`, so this asks whether any lane met them."""
    return result.stochastic and not _ended_early(result).any()


def _values(result: Result, color: Any, minimum: Any) -> tuple[np.ndarray, str]:
    """A number for each lane, and what to call it."""
    named, lanes = isinstance(color, str), np.shape(result.status)
    values = np.asarray(getattr(result, color) if named and color in LABELS else color)
    if values.shape != lanes or not (is_real(values.dtype) or values.dtype == bool):
        raise ValueError(
            f"`color` must be one of {list(LABELS)}, or a real array of shape {lanes}, "
            f"as in `result.trace.records[..., -1]`; got {values.shape or repr(color)}."
        )
    if named and color != "value" and minimum is not None:
        raise ValueError(f"`minimum` is a value, so leave it out with `color={color!r}`.")
    label = "f − f*" if minimum is not None else LABELS[color if named else "value"]
    estimated = named and color != "num_steps" and result.stochastic
    label += _ESTIMATE * estimated
    return values.astype(float) - as_offset(minimum), label


def _reduce(
    result: Result, values: np.ndarray, failed: Any, rank: int, counts: bool
) -> _Cells:
    """Takes medians over all but `rank` axes. The values may be `counts` of steps."""
    broken = np.asarray(result.status == Status.NON_FINITE) | ~np.isfinite(values)
    failed = broken if failed is None else np.asarray(failed, bool)
    if failed.shape != values.shape:
        raise ValueError(f"`failed` must have shape {values.shape}, got {failed.shape}.")
    grouped = lambda x: np.reshape(x, (*values.shape[:rank], -1))
    median = lambda worst: quantile(grouped(np.where(worst, np.inf, values)), 0.5)
    mostly = lambda flags: grouped(np.asarray(flags)).mean(-1) >= 0.5

    # A cell that the user has crossed out still shows its colour.
    crossed = mostly(failed)
    shade = np.where(crossed, median(broken), median(broken | failed))
    dotted = mostly(~result.success) & ~crossed & (not _takes_all_steps(result))
    # A lane that stalled after a few steps was not quick.
    score = median(broken | failed | (counts & ~_ended_early(result)))
    best = np.argmin(score, keepdims=True)[np.isfinite(score.min(keepdims=True))]
    log = bool(np.isfinite(shade).any() and shade.min() > 0)
    scale = "log" if log else "symlog" if counts else "linear"  # A count may be 0.
    sound = np.isfinite(shade)
    if not counts:
        rose = np.asarray(result.value) > np.asarray(result.trace.value[..., 0])
        sound = _without_diverged(shade, mostly(rose), log)
    top = shade.max(where=sound, initial=-np.inf)
    return _Cells(shade, crossed, dotted, np.unravel_index(best, shade.shape), top, scale)


def _without_diverged(shade: np.ndarray, rose: np.ndarray, log: bool) -> np.ndarray:
    """The finite cells, less those whose loss rose and those beyond Tukey's outer fence."""
    has_range = lambda cells: len(np.unique(shade[cells])) > 1
    sound = np.isfinite(shade)
    if has_range(sound & ~rose):
        sound &= ~rose
    if not has_range(sound):
        return sound
    scaled = np.log(shade) if log else shade
    low, high = np.quantile(scaled[sound], [0.25, 0.75], method="lower")
    inside = sound & (scaled <= high + 3 * (high - low))
    return inside if has_range(inside) else sound


def _draw_map(ax: Axes, cells: _Cells, axes: dict[str, np.ndarray], label: str) -> None:
    shade = np.ma.masked_invalid(cells.shade)
    cut = bool(np.ma.any(shade > cells.top))
    vmax = cells.top if cut else None
    image = ax.imshow(shade.T, origin="lower", aspect="auto", norm=cells.scale, vmax=vmax)
    ax.figure.colorbar(image, ax=ax, label=label, extend="max" if cut else "neither")
    ax.scatter(*np.nonzero(cells.crossed), **_CROSS)
    ax.scatter(*np.nonzero(cells.dotted), **_DOT)
    if cells.best[0].size:
        ax.plot(*cells.best, "*", **_STAR)
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), axes.items(), strict=True):
        _label_places(axis, values)
        axis.set_label_text(name)


def _draw_curve(ax: Axes, cells: _Cells, axes: dict[str, np.ndarray], label: str) -> None:
    ((name, values),) = axes.items()
    x, y = values.astype(float), cells.shade
    if np.all((x > 0) & (x < np.inf)) and _is_geometric(x):
        ax.set_xscale("log")
    elif not np.isfinite(x).all() or _is_geometric(x[x > 0]):  # No log axis has 0 or ∞.
        x = np.arange(len(x))
        _label_places(ax.xaxis, values)
    order, shown = np.argsort(x), np.isfinite(y) & (y <= cells.top)
    ax.set(xlabel=name, ylabel=label, yscale=cells.scale)
    (line,) = ax.plot(x[order], np.where(shown, y, np.nan)[order], ".-")
    ax.scatter(x[cells.crossed & shown], y[cells.crossed & shown], zorder=3, **_CROSS)
    ax.scatter(x[cells.dotted & shown], y[cells.dotted & shown], s=120, zorder=3, **_DOT)
    if cells.best[0].size:
        ax.plot(x[cells.best], y[cells.best], "*", zorder=4, **_STAR)

    # What lies off the scale is marked along the top.
    ax.update_datalim(np.c_[x, np.ones(len(x))], updatey=False)
    ax.set_ymargin(0.12)
    ax.autoscale_view()
    above = {"marker": "^", "color": line.get_color(), "label": "off the scale"}
    for chosen, style in ((cells.crossed, _CROSS), (~cells.crossed, above)):
        places = x[chosen & ~shown]
        heights = np.full(len(places), 0.97)
        ax.scatter(places, heights, transform=ax.get_xaxis_transform(), **style)


def _add_legend(ax: Axes) -> None:
    """Explains each kind of mark that is there, once."""
    unused = [x for x in ax.collections if not np.size(x.get_offsets())]
    pairs = zip(*ax.get_legend_handles_labels(), strict=True)
    marks = {label: mark for mark, label in pairs if mark not in unused}
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
    ax.legend(marks.values(), marks.keys(), frameon=False, **place)


def _is_geometric(x: np.ndarray) -> bool:
    """Whether positive numbers lie more evenly on a log axis than on a linear one."""
    widest_gap = lambda x: np.diff(x).max() / np.ptp(x)
    x = np.unique(x)
    return len(x) > 2 and bool(widest_gap(np.log(x)) < widest_gap(x))


def _label_places(axis: Axis, values: np.ndarray) -> None:
    ticks = range(0, len(values), -(-len(values) // 6))
    axis.set_ticks(ticks, [f"{values[i]:.3g}" for i in ticks])

"""What the pictures share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_ell._numerics.checks import check_real, import_extra
from optax_ell._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def subplots(columns: int = 1, **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, columns, layout="constrained", **options)[1]


def axes_or_new(ax: Axes | None) -> Axes:
    return subplots() if ax is None else ax


def labelled(name: str, given: Any, *kinds: type) -> tuple[list[Any], list[Any]]:
    """The labels, which are None unless `given` is a mapping, and the results."""
    named = isinstance(given, Mapping)
    results = [*given.values()] if named else given
    results = results if isinstance(results, Sequence) else [results]
    if not any({type(x) for x in results} == {kind} for kind in kinds):
        wanted = " or ".join(f"a `{kind.__name__}`" for kind in kinds)
        hint = " For a `Sweep`, pass its `result`." * (len(kinds) == 1)
        raise TypeError(f"`{name}` must be {wanted}, or a list or dict of one kind.{hint}")
    if not all(np.size(x.status) for x in results if isinstance(x, Result)):
        raise ValueError(f"A `Result` in `{name}` has no lanes. Check its index.")
    return [*map(as_text, given)] if named else [None] * len(results), [*results]


def as_text(label: Any) -> str:
    """A user's label. Unless it is valid mathtext, its dollar signs are escaped."""
    text, mathtext = str(label), import_extra("matplotlib.mathtext", "plot")
    try:
        for line in text.splitlines() * ("$" in text):
            mathtext.MathTextParser("path").parse(line)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def as_number(minimum: Any) -> float | None:
    if minimum is None:
        return None
    check_real("minimum", np.squeeze(minimum), if_array="All lanes share one f*.")
    return float(np.squeeze(minimum))


def line_style(index: int) -> str:
    """Only the first curve is solid, so that it shows through those that lie on it."""
    return ("--", ":", "-.")[(index - 1) % 3] if index else "-"


def add_legend(ax: Any, handles: Sequence[Any], *, ours: bool) -> Any:
    """Explains `handles` and each other label once; outside, if the figure is `ours`."""
    unused = [x for x in ax.collections if not np.size(x.get_offsets())]
    others = [x for x in ax.get_legend_handles_labels()[0] if x not in [*unused, *handles]]
    handles = [*handles, *{x.get_label(): x for x in others}.values()]
    outside = {"loc": "outside lower center", "ncols": 4, "frameon": False} if ours else {}
    # Older matplotlib drops a label that starts with `_`, so the texts are set afterwards.
    legend = (ax.figure if ours else ax).legend(handles, ["."] * len(handles), **outside)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    if ours:  # The figure grows, so that a long legend takes no room from the axes.
        (width, height), box = ax.figure.bbox.size, legend.get_window_extent()
        size = max(width, 1.05 * box.width), height + box.height
        ax.figure.set_size_inches(np.divide(size, ax.figure.dpi))
    return legend

"""The numbers behind the picture of sweeps: each method's cells, on one scale."""

from typing import Any, NamedTuple

import numpy as np

from optax_ell._sweep.cells import FIELDS, Cells, default_score, has_goal, results_in
from optax_ell._sweep.study import Sweep


class Method(NamedTuple):
    axes: dict[str, np.ndarray]  # The labels of those that are drawn.
    cells: Cells
    unfinished: np.ndarray  # The cells that should have ended early, and did not.


class Scale(NamedTuple):
    """What the methods share."""

    label: str
    kind: str
    bottom: float
    top: float  # Only cells whose loss has risen lie above it.
    cut: bool  # Whether any does.
    star: str  # What the legend calls the lowest cell.


def as_sweeps(
    results: list[Any], names: tuple[str, ...], labels: dict[str, Any]
) -> tuple[list[Sweep], tuple[str, ...]]:
    """The sweeps, and the axes to draw. A bare `Result` has `labels` for its first axes."""
    if isinstance(results[0], Sweep):
        names = names or tuple(results[0].axes)
        if labels or len(names) not in (1, 2):
            raise ValueError(
                f"A `Sweep` knows its labels. Name one or two of {list(results[0].axes)}, "
                'as in `sweep(study, "l1", "l0")`, and give no values.'
            )
        return results, names
    axes = {name: np.asarray(x) for name, x in labels.items()}
    shapes = [x.shape for x in axes.values()]
    for lanes in (np.shape(x.status) for x in results):
        if names or len(axes) not in (1, 2) or shapes != [(n,) for n in lanes[: len(axes)]]:
            raise ValueError(
                f"`result` has lanes {lanes}, and the keywords {list(axes)} have shapes "
                f"{shapes}. Give the values along the first one or two lane axes, in their "
                "order, as in `sweep(result, l1=l1s, rho=rhos)`."
            )
    return [Sweep(x, axes) for x in results], tuple(axes)


def compare(
    sweeps: list[Sweep], names: tuple[str, ...], color: Any, minimum: Any, failed: Any
) -> tuple[list[Method], Scale]:
    if color is None:
        color = (
            "value" if minimum is not None and results_in(sweeps) else default_score(sweeps)
        )
    field = color if isinstance(color, str) else None
    if field in ("num_steps", "grad_norm") and minimum is not None:
        raise ValueError(f"`minimum` is a value, so leave it out with `color={color!r}`.")
    for option, given in (("color", color), ("failed", failed)):
        if len(sweeps) > 1 and np.ndim(given):
            raise ValueError(
                f"With several results, `{option}` can't be one array. Pass a function "
                "that takes a result, and gives the array for it."
            )
    methods, goal = [], has_goal(sweeps)
    for study in sweeps:
        cells = study._cells(names, "color", color, failed)
        cells = cells._replace(median=cells.median - (minimum or 0))
        axes = {name: np.asarray(study.axes[name]) for name in names}
        methods.append(Method(axes, cells, goal & ~cells.ended_early & ~cells.failed))
    return methods, _scale(methods, sweeps, field, gap=minimum is not None)


def _scale(methods: list[Method], sweeps: list[Sweep], field: Any, gap: bool) -> Scale:
    label, star = "f − f*" if gap else FIELDS[field or "value"], "best"
    every, counts = [x.cells for x in methods], field == "num_steps"
    early = has_goal(sweeps) and any(x.ended_early[x.best].any() for x in every)
    if field in ("value", "grad_norm") and any(x.stochastic for x in results_in(sweeps)):
        # One noisy batch often ranks the cells wrongly.
        label, star = f"{label} (mini-batch estimate)", "lowest on its last batch"
    elif early and not counts:
        star = "lowest"  # It may only have overshot `tol` most.
    pooled = dict.fromkeys(n for x in sweeps for n in x.axes if n not in methods[0].axes)
    if pooled:
        label += f", median over {', '.join(pooled)}"
    elif (sizes := sorted({x.lanes_each for x in every})) != [1]:
        label += f", median of {' or '.join(map(str, sizes))}"

    shades = np.hstack([x.median.ravel() for x in every])
    finite, rose = np.isfinite(shades), np.hstack([x.rose.ravel() for x in every])
    shown = finite if counts or rose[finite].all() else finite & ~rose
    log = 0 < shades.min() < np.inf
    kind = "log" if log else "symlog" if counts else "linear"  # A count may be 0.
    top = shades.max(where=shown, initial=-np.inf)
    return Scale(label, kind, shades.min(), top, bool(np.any(shades[finite] > top)), star)

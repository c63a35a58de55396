"""Ranks the cells of a sweep, for `Sweep.best` and for its picture.

A *cell* is a combination of the chosen axes. Its lanes differ in the others.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from optax_ell._messages import Status, has_risen
from optax_ell._numerics.checks import is_real, is_traced
from optax_ell._result import Result

FIELDS = {"value": "value", "grad_norm": "gradient norm", "num_steps": "steps"}


class Cells(NamedTuple):
    """Arrays with an entry for each cell. A flag is set if it is for half of the lanes."""

    median: np.ndarray  # ∞ where there is none.
    failed: np.ndarray
    ended_early: np.ndarray  # By converging, or by `stop`.
    rose: np.ndarray
    best: tuple[np.ndarray, ...]  # An index of one cell, or of none.
    lanes_each: int


def is_result(x: Any) -> bool:
    return isinstance(x, Result)


def results_in(output: Any) -> list[Result]:
    return list(filter(is_result, jax.tree.leaves(output, is_result)))


def has_goal(outputs: Any) -> bool:
    """Whether runs were meant to end early. A result doesn't hold its `tol` or `stop`."""
    return any(not x.stochastic or _ended_early(x).any() for x in results_in(outputs))


def default_score(outputs: Any) -> Any:
    if not results_in(outputs):
        return lambda output: output
    return "num_steps" if has_goal(outputs) else "value"


def rank_cells(
    output: Any,
    shape: tuple[int, ...],
    chosen: list[int],
    name: str,
    score: Any,
    failed: Any,
) -> Cells:
    """Takes medians over all lane axes but the `chosen`. Errors call `score` by `name`."""
    if is_traced(output):
        raise TypeError("Ranking a sweep needs numbers. Do it outside `jit` and `grad`.")
    results = results_in(output)
    lanes = results[0].status.shape if len(results) == 1 else shape
    values = _values(output, lanes, name, score)

    def in_any_result(test: Any) -> np.ndarray:
        each = (np.reshape(test(x), (*lanes, -1)).any(-1) for x in results)
        return np.any([np.zeros(lanes, bool), *each], axis=0)

    broken = in_any_result(lambda x: x.status == Status.NON_FINITE) | ~np.isfinite(values)
    late, rose = in_any_result(lambda x: ~_ended_early(x)), in_any_result(has_risen)
    marked = _marked(output, lanes, failed)

    cells = [lanes[i] for i in chosen]
    grouped = lambda x: np.moveaxis(x, chosen, range(len(chosen))).reshape(*cells, -1)
    median = lambda worst: quantile(grouped(np.where(worst, np.inf, values)), 0.5)
    mostly = lambda flags: grouped(flags).mean(-1) >= 0.5

    # A lane that stalled after a few steps was not quick.
    counts = isinstance(score, str) and score == "num_steps"
    ranks = median(broken | rose | (late & counts))
    ranks = np.where(grouped(marked).any(-1), np.inf, ranks)  # One refutation is final.
    lowest = np.argmin(ranks, keepdims=True)[np.isfinite(ranks.min(keepdims=True))]
    crossed = mostly(broken | marked)
    return Cells(
        # A cell that the user has crossed out still shows its colour.
        median=np.where(crossed, median(broken), median(broken | marked)),
        failed=crossed,
        ended_early=~mostly(late),
        rose=mostly(rose),
        best=np.unravel_index(lowest, ranks.shape),
        lanes_each=values.size // ranks.size,
    )


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """NumPy's quantile along the last axis, except that ∞ is allowed, and NaN is ∞."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.inf))
    place = share * (values.shape[-1] - 1)
    low, high = ordered[..., int(place)], ordered[..., int(np.ceil(place))]
    return low + place % 1 * (high - np.where(np.isinf(low), 0, low)) if place % 1 else low


def _ended_early(result: Result) -> np.ndarray:
    return np.isin(result.status, [Status.CONVERGED, Status.STOPPED])


def _values(output: Any, lanes: tuple[int, ...], name: str, score: Any) -> np.ndarray:
    """A number for each lane, and NaN for a masked one."""
    if (
        isinstance(score, str)
        and score in FIELDS
        and len(results := results_in(output)) == 1
    ):
        score = getattr(results[0], score)
    elif callable(score):
        score = score(output)
    values = np.asanyarray(
        score if hasattr(score, "__array__") or isinstance(score, list) else None
    )
    if values.shape != lanes or not (is_real(values.dtype) or values.dtype == bool):
        raise ValueError(
            f"`{name}` must be a real array of shape {lanes}, or a function of the result "
            "that gives one, such as `lambda r: r.trace.records[..., -1]`. For a `Result` "
            f"it may be any of {list(FIELDS)}. Got {values.shape or repr(score)[:80]}."
        )
    return np.ma.filled(values.astype(float), np.nan)


def _marked(output: Any, lanes: tuple[int, ...], failed: Any) -> np.ndarray:
    failed = failed(output) if callable(failed) else failed
    flags: Any = np.ma.filled(
        np.ma.asarray(False if failed is None else failed, bool), True
    )
    pairs = zip(flags.shape, lanes, strict=False)
    if flags.ndim > len(lanes) or any(size not in (1, n) for size, n in pairs):
        raise ValueError(
            f"`failed` must have the lanes' shape {lanes} or a leading part of it, got "
            f"{flags.shape}."
        )
    return np.broadcast_to(flags.T, lanes[::-1]).T

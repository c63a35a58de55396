"""Whether a series of mini-batch losses has risen by more than its noise.

The noise is unknown and may have heavy tails, so each test compares ranks and ranges, and
no means or variances. A doubtful case counts as no rise.
"""

import numpy as np

_FEWEST = 6  # Fewer values say nothing of their noise.
_SLIGHT = 0.1  # A rise by this share of the first value may be the noise floor's.
_WINDOW = 8  # The fewest values whose range is taken as a measure of their noise.
_OUTLIER_RATE = 16  # One in this many values at each end of a window is left out.
# A jump must be this many times the spread of the values after it. With few of those it
# must be larger still, by the second number over their count, since a few values may all
# miss a cluster of low ones.
_JUMP_FACTOR, _JUMP_FOR_FEW = 5, 40
# The same for a late burst, over the largest early value. A few may all miss a heavy tail.
_BURST_FACTOR, _BURST_FOR_FEW = 10, 1e4


def has_risen(values: np.ndarray) -> bool:
    """Whether `values` rose clearly, and did not recover. It skips non-finite ones."""
    values = values.astype(float)
    values = values[np.isfinite(values)] / 4  # So that no difference overflows.
    if len(values) < _FEWEST:
        return False
    slight = _SLIGHT * abs(values[0])
    rises = [_jump(values), _climb(values), _late_burst(values)]
    # As a schedule decays, a run that blew up may sink back to where it started.
    if np.median(values[-_FEWEST:]) > values[0] - slight:
        rises.append(_jump(values[: len(values) // 2]))
    return bool(max(rises) > slight)


def _jump(values: np.ndarray) -> float:
    """The rise in the first steps, after which only one value tells of the start.

    That one must lie much further below the lowest later values than they lie apart.
    """
    later = np.sort(values[max(len(values) // 4, 2) :])
    first, lowest, next_lowest = values[0], later[0], later[:_WINDOW][-1]
    if lowest <= first:
        return 0.0
    # Noise grows with the loss, so measure on a log scale, but one that takes any sign.
    unit = max(abs(first or lowest), abs(next_lowest) / 1e300)
    gap, spread = np.diff(np.arcsinh(np.array([first, lowest, next_lowest]) / unit))
    needed = _JUMP_FACTOR * spread + _JUMP_FOR_FEW / len(later)
    return lowest - first if gap > needed else 0.0


def _climb(values: np.ndarray) -> float:
    """The rise from any earlier tenth of the run to the last, if wider than its noise."""
    size = max(len(values) // 10, _WINDOW)
    count, outliers = len(values) // size, size // _OUTLIER_RATE
    if count < 2:
        return 0.0
    earlier = values[: (count - 1) * size].reshape(-1, size)
    low, high = np.sort(earlier)[:, [outliers, -1 - outliers]].T
    gaps = np.sort(values[-size:])[outliers] - high
    return gaps[gaps > high - low].max(initial=0.0)


def _late_burst(values: np.ndarray) -> float:
    """The rise of the last three values, if it dwarfs all of the first third."""
    earlier = values[: len(values) // 3]
    gap = values[-3:].min() - earlier.max()
    margin = _BURST_FACTOR + _BURST_FOR_FEW / len(earlier) ** 3
    return gap if gap / margin > np.abs(earlier).max() > 0 else 0.0

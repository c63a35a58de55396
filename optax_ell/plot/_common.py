"""What the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from optax_ell._numerics.checks import check_real, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {"value": "value", "grad_norm": "gradient norm", "num_steps": "steps"}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def as_offset(minimum: Any) -> float:
    """What to subtract from the values."""
    if minimum is None:
        return 0.0
    check_real("minimum", np.squeeze(minimum), if_array="All lanes share one f*.")
    return float(np.squeeze(minimum))


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """NumPy's quantile along the last axis, except that ∞ is allowed, and NaN is ∞."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.inf))
    place = share * (values.shape[-1] - 1)
    low, high = ordered[..., int(place)], ordered[..., int(np.ceil(place))]
    return low + place % 1 * (high - np.where(np.isinf(low), 0, low)) if place % 1 else low

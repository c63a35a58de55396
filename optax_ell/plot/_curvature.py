"""Measured curvature under an ℓ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.families import Ell, check_ell, evaluate
from optax_ell.plot._common import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curvature(
    grad_norms: ArrayLike, hessian_norms: ArrayLike, ell: Ell, *, ax: Axes | None = None
) -> Axes:
    """Draws measured pairs (‖∇f‖, ‖∇²f‖) under the curve of `ell`, on log axes.

    >>> import optax_ell as oe
    >>> s, h = [0.1, 1.0, 10.0, 100.0], [1.0, 2.0, 9.0, 95.0]
    >>> oe.plot.curvature(s, h, oe.fit_ell(s, h)).get_xscale()
    'log'
    """
    check_ell(ell)
    s, h = np.ravel(grad_norms), np.ravel(hessian_norms)
    shown = s[np.isfinite(s) & (s > 0)]
    if s.shape != h.shape or not shown.size:
        raise ValueError(
            "`grad_norms` and `hessian_norms` must hold one entry per point, and some "
            "gradient norm must be positive to show on log axes."
        )
    ax = axes_or_new(ax)
    grid = np.geomspace(shown.min() / 2, shown.max() * 2, 200)
    ax.scatter(s, h, s=12, alpha=0.6, label="measured")
    ax.plot(grid, evaluate(ell, jnp.asarray(grid)), color="C1", label="ℓ")
    ax.set(xscale="log", yscale="log", xlabel="‖∇f‖", ylabel="‖∇²f‖")
    ax.legend()
    return ax

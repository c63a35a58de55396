"""Pictures of runs, sweeps and curvature. They need the `plot` extra (matplotlib)."""

from optax_ell.plot._convergence import convergence
from optax_ell.plot._curvature import curvature
from optax_ell.plot._sweep import sweep

__all__ = ["convergence", "curvature", "sweep"]

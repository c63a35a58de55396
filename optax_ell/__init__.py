"""Gradient descent for functions whose curvature grows with their gradient."""

from importlib import metadata as _metadata

from optax_ell import _saved, plot, theory
from optax_ell._adaptive.adam.optimizer import EllAdamState, ell_adam
from optax_ell._adaptive.gd import AdaptiveEllState, adaptive_ell_gd
from optax_ell._adaptive.lbfgs.optimizer import EllLbfgsState, ell_lbfgs
from optax_ell._drivers.minimize import minimize
from optax_ell._drivers.stochastic import minimize_stochastic
from optax_ell._ell.families import Affine, Constant, Exponential, Power
from optax_ell._ell.family import Family
from optax_ell._ell.step import step_size
from optax_ell._measure.curvature import measure_curvature
from optax_ell._measure.estimate import estimate_ell
from optax_ell._measure.fit import fit_ell
from optax_ell._result import Iterate, Result, Status
from optax_ell._sweep.run import sweep
from optax_ell._sweep.study import Sweep
from optax_ell._transform.agd import EllAgdState, ell_agd
from optax_ell._transform.gd import (
    ScaleByEllSmoothnessState,
    ell_gd,
    scale_by_ell_smoothness,
)
from optax_ell._transform.sgd import ell_sgd

_saved.alias_moved_classes()

try:
    __version__ = _metadata.version("optax_ell")
except _metadata.PackageNotFoundError:  # A clone that is imported without being installed.
    __version__ = "0+unknown"

__all__ = [
    "AdaptiveEllState",
    "Affine",
    "Constant",
    "EllAdamState",
    "EllAgdState",
    "EllLbfgsState",
    "Exponential",
    "Family",
    "Iterate",
    "Power",
    "Result",
    "ScaleByEllSmoothnessState",
    "Status",
    "Sweep",
    "adaptive_ell_gd",
    "ell_adam",
    "ell_agd",
    "ell_gd",
    "ell_lbfgs",
    "ell_sgd",
    "estimate_ell",
    "fit_ell",
    "measure_curvature",
    "minimize",
    "minimize_stochastic",
    "plot",
    "scale_by_ell_smoothness",
    "step_size",
    "sweep",
    "theory",
]

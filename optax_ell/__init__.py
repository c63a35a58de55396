"""Gradient descent for functions whose curvature grows with their gradient."""

from optax_ell._ell import Affine, Constant, Exponential, Power
from optax_ell._minimize import minimize
from optax_ell._result import Iterate, Result, Status
from optax_ell._step import step_size
from optax_ell._stochastic import minimize_stochastic
from optax_ell._transform import (
    ScaleByEllSmoothnessState,
    ell_gd,
    ell_sgd,
    scale_by_ell_smoothness,
)

__all__ = [
    "Affine",
    "Constant",
    "Exponential",
    "Iterate",
    "Power",
    "Result",
    "ScaleByEllSmoothnessState",
    "Status",
    "ell_gd",
    "ell_sgd",
    "minimize",
    "minimize_stochastic",
    "scale_by_ell_smoothness",
    "step_size",
]

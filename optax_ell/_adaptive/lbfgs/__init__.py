"""`ell_lbfgs` and the parts that are its alone."""

from optax_ell._adaptive.lbfgs.optimizer import EllLbfgsState, ell_lbfgs

__all__ = ["EllLbfgsState", "ell_lbfgs"]

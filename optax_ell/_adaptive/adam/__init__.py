"""`ell_adam` and the parts that are its alone."""

from optax_ell._adaptive.adam.optimizer import EllAdamState, ell_adam

__all__ = ["EllAdamState", "ell_adam"]

"""`ell_adam` and the parts that no other optimizer uses."""

from optax_ell._adaptive.adam.optimizer import EllAdamState, ell_adam

__all__ = ["EllAdamState", "ell_adam"]

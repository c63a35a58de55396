"""Optimizers that learn ℓ, and the parts that they share."""

from optax_ell._adaptive.gd import AdaptiveEllState

# Pickles of format 0.1 look for this class here.
__all__ = ["AdaptiveEllState"]

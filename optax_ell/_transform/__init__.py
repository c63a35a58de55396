"""Optimizers for a known ℓ."""

from optax_ell._transform.gd import ScaleByEllSmoothnessState

# Pickles of format 0.1 look for this class here.
__all__ = ["ScaleByEllSmoothnessState"]

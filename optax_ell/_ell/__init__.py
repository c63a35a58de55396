"""The families of ℓ, and the step size and ratio that follow from one."""

from optax_ell._ell.families import Affine, Constant, Exponential, Power

# Pickles of format 0.1 look for these classes here.
__all__ = ["Affine", "Constant", "Exponential", "Power"]

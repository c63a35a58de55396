"""Optimizers that learn ℓ: `adam`, `lbfgs` and `gd`.

The last two share `point`, `search`, `secant` and `local_ell`; all three share `inputs`.
"""

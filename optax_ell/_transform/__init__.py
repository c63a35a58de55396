"""Optimizers for a known ℓ."""

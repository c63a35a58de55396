"""Measuring curvature, and fitting an ℓ to it."""

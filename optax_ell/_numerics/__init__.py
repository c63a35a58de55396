"""Norms, pytree arithmetic, lanes and argument checks. Nothing here knows of ℓ."""

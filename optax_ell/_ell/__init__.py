"""The families of ℓ, and the step size and ratio that follow from one."""

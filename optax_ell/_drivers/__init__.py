"""The loop and the two drivers. They know Optax's interface, not our optimizers."""

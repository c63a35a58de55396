"""The loop that both drivers share. It knows Optax's interface, not our optimizers."""

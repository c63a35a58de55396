"""The two drivers, with their `setup`, their `loop` and the mini-`batches`."""

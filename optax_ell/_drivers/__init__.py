"""The two drivers. Below them are the `door`, the `loop` and, on top of that, `batches`."""

"""`ell_adam` and the parts that no other optimizer uses."""

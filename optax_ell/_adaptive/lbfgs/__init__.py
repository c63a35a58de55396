"""`ell_lbfgs` and the parts that are its alone."""

"""`sweep` and `Sweep`: the axes, their chunks, the directory, and the ranking of cells."""

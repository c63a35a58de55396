"""What can be said of a point: is it a minimum, what is flat, how does it move.

`check.check_point` is the optimality check. It measures, and `classify` then judges the
measurements. `tolerances` says how near a success is. `implicit.follow_minimum` gives a
minimum its derivative.
"""

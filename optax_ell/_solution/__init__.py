"""What can be said of a point: is it a minimum, what is flat, how does it move."""

"""What can be said of a point: is it a minimum, what is flat, how it moves with the data."""

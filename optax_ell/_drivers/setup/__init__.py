"""What a call does before its loop: checks, closing the loss and compiling."""

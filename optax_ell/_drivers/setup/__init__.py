"""What a call does before its loop: checks, tables, closing the loss and compiling."""

"""What happens once in a call: checks, tables, closing the loss and compiling."""

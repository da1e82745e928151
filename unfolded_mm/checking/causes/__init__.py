"""The usual causes of a bad fit, one kind to a file. Each test returns the fault with its remedy, or None."""

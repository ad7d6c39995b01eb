"""A whole fleet as one variable per slot in someone else's problem."""

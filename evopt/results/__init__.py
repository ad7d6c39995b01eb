"""What is answered: the `Schedule`, and its verification from the numbers alone."""

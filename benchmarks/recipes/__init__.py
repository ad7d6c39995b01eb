"""The docs' recipes, timed against the same models written directly in CVXPY."""

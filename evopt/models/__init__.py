"""The solver route: CVXPY models, their terms and solver settings."""

"""The CVXPY program: its form, its source text, and its arrays."""

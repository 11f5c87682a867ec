"""From a Model to a Program, and from a Program to CVXPY source. `driver` lists the stages."""

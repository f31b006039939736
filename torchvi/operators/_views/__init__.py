"""Operators as solvers, criteria and optimizers see them."""

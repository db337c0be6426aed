"""Slow, plain NumPy solvers that share no code with the product."""

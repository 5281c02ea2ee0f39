"""Eigenproblems, products along modes, subspaces, cosines, filters and solvers."""

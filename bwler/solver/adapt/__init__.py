"""Solve, estimate, mark, refine."""

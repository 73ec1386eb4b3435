"""Gauss-Newton, and first guesses for it."""

"""Factorisations and preconditioners for the Jacobians of the schemes, one a file."""

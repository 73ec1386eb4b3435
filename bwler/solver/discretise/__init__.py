"""Collocation points, rows and the Jacobian."""

"""Linear least squares: one protocol, and one solver a file."""

"""Fits to data, and adjoints."""

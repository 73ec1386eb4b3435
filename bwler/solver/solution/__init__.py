"""Evaluating and saving what was found."""

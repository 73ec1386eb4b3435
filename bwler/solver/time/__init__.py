"""Slabs of time, and their lengths."""

"""Domains: boxes, the shapes that cut them, and the places on them."""

from bwler.geometry._box import Box
from bwler.geometry._shapes import Ball, Polygon

__all__ = ["Ball", "Box", "Polygon"]

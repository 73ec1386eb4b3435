"""Posing a problem: its domain, its equations and its conditions."""

from bwler.pde._box import Box
from bwler.pde._problem import Problem
from bwler.pde._shapes import Ball, Polygon

__all__ = ["Ball", "Box", "Polygon", "Problem"]

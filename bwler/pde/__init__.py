"""Posing a problem: its equations and its conditions."""

from bwler.geometry import Ball, Box, Polygon
from bwler.pde._problem import Problem

__all__ = ["Ball", "Box", "Polygon", "Problem"]

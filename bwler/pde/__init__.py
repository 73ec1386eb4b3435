"""Posing a problem: its domain, its equations and its conditions."""

from bwler.pde._box import Box
from bwler.pde._problem import Problem

__all__ = ["Box", "Problem"]

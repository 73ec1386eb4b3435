"""Domains: boxes, the shapes that cut them, and the places on them."""

from bwler.geometry._ball import Ball
from bwler.geometry._box import Box
from bwler.geometry._curve import Curve
from bwler.geometry._polygon import Polygon
from bwler.geometry._sketches import Prism

__all__ = ["Ball", "Box", "Curve", "Polygon", "Prism"]

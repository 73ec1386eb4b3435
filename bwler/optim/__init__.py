"""Optimizers for losses that first-order methods cannot bring to many digits."""

from bwler.optim._gauss_newton import GaussNewton
from bwler.optim._nncg import NNCG
from bwler.optim._ssbroyden import SSBroyden

__all__ = ["NNCG", "GaussNewton", "SSBroyden"]

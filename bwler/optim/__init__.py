"""Optimizers for losses that first-order methods cannot bring to many digits."""

from bwler.optim._nncg import NNCG

__all__ = ["NNCG"]

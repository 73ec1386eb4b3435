"""Training any model on a problem's composite loss."""

from bwler.training._history import History
from bwler.training._train import train

__all__ = ["History", "train"]

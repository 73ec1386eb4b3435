"""Reading users' tables of numbers."""

from bwler.tables._read import read_table

__all__ = ["read_table"]

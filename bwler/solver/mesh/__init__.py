"""Cells, their maps and faces; the first mesh of a domain; splitting and merging."""

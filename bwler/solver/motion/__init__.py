"""Finds how a mesh must move to follow the tensors that place its walls, shapes and jumps."""

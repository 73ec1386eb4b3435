"""The backward pass of an adaptive solve, which checks its gradient and refines for it."""

"""The ways to put a system on a mesh, one class each, and the choice among them."""

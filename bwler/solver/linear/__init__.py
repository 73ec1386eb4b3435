"""Linear least squares on any operator: the protocols, and the iterations."""

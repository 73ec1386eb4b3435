"""Many samples of one problem on one discretisation. docs/solver.md has the methods."""

"""How Galerkin's form gives way to collocation."""


class UnsuitedError(Exception):
    """Galerkin's form does not apply. The argument completes the sentence "It does not, since"."""

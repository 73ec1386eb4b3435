"""Approximate inverses of a step's Jacobian, from rows `(m, rows)` to stages `(m, fields, size)`.

With its coefficients frozen in time, the Jacobian is Σ Tᵠ ⊗ Aᵩ, for the m × m matrix T of the
derivative in time and matrices Aᵩ in space. In T's Schur basis or its eigenvectors, that falls
apart into problems in space alone. Each is solved by least squares.
"""

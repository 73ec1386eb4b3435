"""Blasius's boundary layer. It lies on [0, ∞), where f grows and its slope has a limit."""

from math import inf

import bwler

box = bwler.Box(x=(0, inf))
problem = bwler.Problem(box, "f")
problem.equation(lambda s: 2 * s.f_xxx + s.f * s.f_xx)
problem.condition(lambda s: (s.f, s.f_x), on=box.face(x=0))
problem.condition(lambda s: s.f_x - 1, on=box.face(x=inf))
solution = bwler.solve(problem, tol=1e-10)

errors = {"f″(0)": abs(solution.derivative([[0.0]], 2).item() / 0.3320573362151963 - 1)}
print(errors)

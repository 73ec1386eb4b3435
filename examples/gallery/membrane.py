"""The L-shaped membrane. Its lowest mode is singular at the inner corner."""

import bwler

domain = bwler.Box(x=(-1, 1), y=(-1, 1)) - bwler.Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
problem = bwler.Problem(domain)
problem.unknown("lam", guess=0)
problem.equation(lambda s: s.lap(s.u) + s.lam * s.u)
problem.condition(lambda s: s.u, on=domain.boundary)
(solution,) = bwler.eigensolve(problem, tol=1e-9)

errors = {"λ₁": abs(solution.unknowns["lam"] / 9.6397238440219 - 1)}
print(errors)

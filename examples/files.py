"""From a spreadsheet's file to a fit, and on to files for later and for other programs."""

from pathlib import Path

import bwler

Path("rod.csv").write_text("Run 7\nX (m);T (K)\n0,25;303,75\n0,5;305\n0,75;303,75\n", "utf-16")

box = bwler.Box(x=(0, 1))
problem = bwler.Problem(box, fields="T")
problem.unknown("heating", guess=10)
problem.equation(lambda s: s.T_xx + s.heating)
problem.condition(lambda s: s.T - 300, on=box.boundary)
problem.observe(bwler.read_table("rod.csv"))

bwler.solve(problem).save("rod.safetensors")

solution = bwler.load("rod.safetensors")
solution.export("rod.npz")
print(solution)

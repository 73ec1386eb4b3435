"""The time of an Adam step of a 3 x 64 MLP on 16,384 points. Compare the runs of

OMP_NUM_THREADS=1 torchrun --nproc-per-node N benchmarks/ranks.py
"""

import os
import statistics

import numpy as np
from timing import machine

import bwler

model, problem = bwler.MLP(2, width=64), bwler.problems.burgers()
history = bwler.train(model, problem, "adam", 30, "uniform", points=16_384, progress=False)
if os.environ.get("RANK", "0") == "0":
    step = statistics.median(np.diff(history.seconds))
    print(f"{machine()}, {os.environ.get('WORLD_SIZE', 1)} ranks: {1e3 * step:.0f} ms a step")

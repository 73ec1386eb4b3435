"""Trains a network on several processes, and resumes if it is run again.

torchrun --nproc-per-node 2 examples/several_processes.py
"""

import torch

import bwler

torch.manual_seed(0)
model, problem = bwler.MLP(2, width=16, depth=2), bwler.problems.reaction(rho=1)
history = bwler.train(model, problem, "lbfgs", 100, "uniform", "reaction.checkpoint", points=500)
print(history)

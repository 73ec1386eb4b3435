"""Burgers by DeepXDE, with the network, points and optimizers of its own documented example."""

import contextlib
import io
import os
from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np


def burgers_by_deepxde() -> Callable[[np.ndarray], np.ndarray]:
    """The solution at the final time, as a function of x. It changes torch's global state."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    def residual(x: Any, u: Any) -> Any:
        u_x, u_t = (dde.grad.jacobian(u, x, j=k) for k in (0, 1))
        return u_t + u * u_x - 0.01 / pi * dde.grad.hessian(u, x, i=0, j=0)

    dde.config.set_random_seed(0)
    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.DirichletBC(domain, lambda _: 0, lambda _, is_on: is_on),
        dde.icbc.IC(domain, lambda x: -np.sin(pi * x[:, :1]), lambda _, is_on: is_on),
    ]
    points = dde.data.TimePDE(domain, residual, conditions, 2540, 80, 160)
    model = dde.Model(points, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
    with contextlib.redirect_stdout(io.StringIO()):
        model.compile("adam", lr=1e-3)
        model.train(iterations=15_000)
        model.compile("L-BFGS")
        model.train()
    return lambda x: model.predict(np.stack([x, np.ones_like(x)], 1))[:, 0]

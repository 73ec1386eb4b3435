"""Pictures of fields and their errors."""

import os
from collections.abc import Callable

import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.models._sampling import sample
from bwler.pde import Box

Field = Callable[[Tensor], Tensor]


def _draw(panel: Axes, coords: list[Tensor], values: Tensor, log: bool) -> None:
    top = values.abs().max().item()
    if log:
        top = top or 1e-16
        values = values.abs().clamp(top * 1e-4)
    if len(coords) == 1:
        if log:
            panel.set(yscale="log", ylim=(top * 1e-4, top * 2))
        panel.plot(coords[0].numpy(), values.numpy())
        return
    signed = not log and values.min() < -0.1 * top and values.max() > 0.1 * top
    limits = {"vmin": -top, "vmax": top} if signed else {}
    mesh = panel.pcolormesh(
        coords[0].numpy(),
        coords[1].numpy(),
        values.T.numpy(),
        cmap="magma" if log else "RdBu_r" if signed else "viridis",
        norm=LogNorm(top * 1e-4, top) if log else None,
        rasterized=True,
        **limits,  # type: ignore[arg-type]
    )
    panel.figure.colorbar(mesh, ax=panel)


def plot_fields(
    solution: Field,
    estimated_error: Field,
    exact: Field | None,
    box: Box,
    fields: tuple[str, ...],
    path: str | os.PathLike[str] | None,
) -> Figure:
    """One row a field. Beyond two axes it shows the last two, with the others at their middle."""
    names, hidden = list(box.bounds), max(len(box.bounds) - 2, 0)
    count = 1000 if len(names) == 1 else 300
    coords = [
        torch.tensor([(lower + upper) / 2], **EXACT)
        if k < hidden
        else torch.linspace(lower, upper, count, **EXACT)
        for k, (lower, upper) in enumerate(box.bounds.values())
    ]
    values = sample(solution, coords)
    errors = sample(estimated_error, coords) if exact is None else values - sample(exact, coords)

    size = (10, 3.8 * len(fields))
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(size, layout="constrained")
    cut = "".join(f", {names[k]}={coords[k].item():g}" for k in range(hidden))
    for panels, field, *pair in zip(
        figure.subplots(len(fields), 2, squeeze=False), fields, values, errors, strict=True
    ):
        titles = field, f"{'estimated ' * (exact is None)}|error| of {field}"
        for panel, title, data, log in zip(panels, titles, pair, (False, True), strict=True):
            _draw(panel, coords[hidden:], data[(0,) * hidden], log)
            panel.set(title=title + cut, xlabel=names[hidden], ylabel="".join(names[hidden + 1 :]))
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure

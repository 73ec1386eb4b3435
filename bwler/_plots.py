"""Pictures of fields and their errors."""

import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from bwler._archive import replacing
from bwler.geometry._domain import TIME, Domain

Field = Callable[[Tensor], Tensor]
Path = str | os.PathLike[str] | None


def _new_figure(size: tuple[float, float], path: Path) -> Figure:
    """Without a path, pyplot knows the figure, so that `pyplot.show()` shows it."""
    if path is not None:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def _finish(figure: Figure, path: Path) -> Figure:
    if isinstance(path, str | os.PathLike):
        has_suffix = bool(os.path.splitext(path)[1])
        with replacing(path if has_suffix else f"{path}.{rcParams['savefig.format']}") as file:
            figure.savefig(file, dpi=130)
    elif path is not None:  # an open file
        figure.savefig(path, dpi=130)
    return figure


def _draw(panel: Axes, coords: list[Tensor], values: Tensor, log: bool) -> None:
    known = values.nan_to_num(0, 0, 0)
    top = known.abs().max().item()
    if log:
        # It goes lower if a few singular points would leave all the others dark.
        top, usual = top or 1e-16, known.abs().quantile(0.99).item()
        bottom = min(top * 1e-4, usual * 1e-3 or top)
        values = values.abs().clamp(bottom)
    if len(coords) == 1:
        if log:
            panel.set(yscale="log", ylim=(bottom, top * 2))
        panel.plot(coords[0].numpy(), values.numpy())
        return
    signed = not log and known.min() < -0.1 * top and known.max() > 0.1 * top
    limits = {"vmin": -top, "vmax": top} if signed else {}
    mesh = panel.pcolormesh(
        coords[0].numpy(),
        coords[1].numpy(),
        values.T.numpy(),
        cmap="magma" if log else "RdBu_r" if signed else "viridis",
        norm=LogNorm(bottom, top) if log else None,
        rasterized=True,
        **limits,  # type: ignore[arg-type]
    )
    panel.figure.colorbar(mesh, ax=panel)


def _slice(box: Domain, at: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
    """Fixes all but the last two free axes at their middles, and names the axes left to draw."""
    free = [name for name in box.bounds if name not in at]
    fixed = dict(at) | {name: sum(box.window[box.index(name)]) / 2 for name in free[:-2]}
    if not free:
        raise ValueError(f"at={fixed} fixes every axis; leave one or two to draw")
    return fixed, free[-2:]


def plot_solution(
    solution: Field,
    estimated_error: Field | None,
    exact: Field | None,
    residual: Field | None,
    decay: list[list[np.ndarray]],
    wires: Callable[[Mapping[str, float]], list[np.ndarray]],
    box: Domain,
    fields: tuple[str, ...],
    at: Mapping[str, float],
    path: Path,
) -> Figure:
    """A row for each field with its error, and a last one for the residual and the coefficients."""
    at, free = _slice(box, at)
    coords = box.uniform(1000 if len(free) == 1 else 300, at)
    values = box.sample(solution, coords)
    errors = None if estimated_error is None else box.sample(estimated_error, coords)
    if exact is not None:
        errors = values - box.sample(exact, coords)

    figure = _new_figure((10, 3.5 * (len(fields) + 1)), path)
    *rows, (last_left, last_right) = figure.subplots(len(fields) + 1, 2, squeeze=False)
    cut = "".join(f", {name}={x:g}" for name, x in at.items())

    def show(panel: Axes, title: str, data: Tensor | None, log: bool) -> None:
        if data is None:
            panel.set_axis_off()
            return
        _draw(panel, [x for x in coords if len(x) > 1], data.squeeze(), log)
        panel.set(title=title + cut, xlabel=free[0], ylabel="".join(free[1:]))
        if box.region is not None and len(free) == 2 and TIME not in free:
            panel.set_aspect("equal")

    for i, ((left, right), field) in enumerate(zip(rows, fields, strict=True)):
        show(left, field, values[i], False)
        if len(free) == 2 and (cells := wires(at)):
            left.add_collection(LineCollection(cells, colors="0.15", linewidths=0.2), autolim=False)
        title = f"{'estimated ' * (exact is None)}|error| of {field}"
        show(right, title, None if errors is None else errors[i], True)
        for name, sizes in zip(box.bounds, decay[i], strict=True):
            last_right.semilogy(
                sizes.clip(1e-18 * (sizes.max() or 1)), ".-", label=f"{field} along {name}"
            )
    largest = None if residual is None else box.sample(residual, coords).abs().amax(0)
    show(last_left, "|residual| of the equations", largest, True)
    last_right.set(title="largest coefficient in any cell", xlabel="index")
    last_right.legend(fontsize="small")
    return _finish(figure, path)


def plot_curve(x: Sequence[float], y: Sequence[float], path: Path, **labels: str) -> Figure:
    """A curve with a logarithmic y axis."""
    figure = _new_figure((6, 4), path)
    panel = figure.subplots()
    panel.plot(x, y)
    panel.set(yscale="log" if any(value > 0 for value in y) else "linear", **labels)
    panel.grid(alpha=0.3)
    return _finish(figure, path)

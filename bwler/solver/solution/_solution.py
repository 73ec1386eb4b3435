"""What `solve` returns, and what it raises."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from bwler import _archive, _export
from bwler._archive import PathLike, require
from bwler._calls import Deriv, as_orders
from bwler._version import __version__
from bwler.axes._axis import EXACT, Device
from bwler.geometry._box import box_of
from bwler.geometry._saving import domain_from_data, domain_to_data
from bwler.geometry._shapes import Place
from bwler.pde._parts import (
    as_whole,
    is_complex,
    joined,
    parts_of,
    split,
    whole_of,
    wholes,
    with_parts,
)
from bwler.pde._residual import Function
from bwler.pde._substitutes import is_substituting, substituted
from bwler.pde._system import System
from bwler.solver._monitor import StepRecord
from bwler.solver._thresholds import HALF_DIGITS
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._wires import wires
from bwler.solver.solution import _saving
from bwler.solver.solution._cubature import Integral
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration import integrate, try_integral
from bwler.solver.solution._readings import Reader, as_it_is_now
from bwler.solver.solution._refusals import refusing
from bwler.solver.solution._result import Origin, Result
from bwler.solver.solution._slices import through_features
from bwler.solver.verify._status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READ_ACROSS = (
    "in the place of a jump, if another solve or an integrand reads a derivative of its solution, "
    "which may jump there too. Solve for both fields in one problem"
)


class Solution:
    """The fields that `solve` found. Call it like a model, on a tensor, an array or a list.

    Attributes:
        status: "converged"; or else "inaccurate", "not_unique", "no_solution", "stalled" or
            "interrupted". A frozen solve's is "unchecked", and in a batch, that of a sample with
            bad values is "invalid".
        error_estimate: The estimated relative L2 error.
        method: Which scheme, linear solver and time stepping were used, and why, in words.
        unknowns, standard_errors: For each of the problem's unknowns, a number.
        history: One record a step, with the fields `grid`, `residual`, `step` and `seconds`.
        domain, fields: The problem's domain, and the names of its fields.
    """

    _reader: Reader | None = None
    _covariance: np.ndarray | None = None

    def __init__(
        self,
        result: Result,
        parts: tuple[str, ...],
        history: list[StepRecord],
        system: System | None = None,
    ) -> None:
        """Wraps a result. `system` serves to plot the residual, and as code is never saved."""
        self.status = result.status.name
        self.error_estimate = float(result.error)
        self.method = result.method
        self.unknowns: dict[str, Any] = joined(dict(result.unknowns))
        errors = joined(dict(result.standard_errors))
        self.standard_errors: dict[str, float] = {name: abs(x) for name, x in errors.items()}
        self.history = history
        self.domain = box_of(result.values.domain)
        self._values = result.values.holding(result.values.coeffs)  # without any factors
        self._reader = result.reader
        self._covariance = result.covariance
        self._error = result.errors
        self._origin = result.origin
        self._parts = parts
        self._system = system

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(wholes(self._parts))

    @property
    def _mesh(self) -> Mesh:
        """The largest mesh of any time step."""
        return max((function.mesh for function in self._values.patches), key=lambda mesh: mesh.size)

    @property
    def _where(self) -> str:
        return where_of(self._values)

    def __call__(self, points: Any) -> Tensor:
        """The fields `(M, fields)` at points `(M, d)`."""
        return self.derivative(points, None)

    def derivative(self, points: Any, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each axis, with shape `(M, fields)`."""
        return as_whole(self._at(self._values, points, deriv), self._parts)

    def _at(self, values: Fields, points: Any, deriv: Deriv) -> Tensor:
        orders = as_orders(deriv, len(values.domain.names))
        if is_substituting() and any(orders) and values.motion and values.motion.has_jumps:
            shifts = [*map(substituted, values.motion.tensors)]
            return refusing(values(points, deriv), [(_READ_ACROSS, shifts)])
        if self._reader is None:
            return values(points, deriv)
        return self._reader.at(values, values.as_points(points), orders)

    def unknown(self, name: str) -> Tensor:
        """An eigenvalue or a fitted number, as a tensor that carries gradients."""
        if name not in self.unknowns:
            names = ", ".join(self.unknowns) or "none"
            raise ValueError(f"there is no unknown {name!r}; the solution has {names}")
        numbers = self.unknowns

        def reading(values: Fields) -> Tensor:
            return joined(_as_tensors(numbers, values))[name].clone()

        value = reading(self._values)
        return value if self._reader is None else self._reader.noted(value, reading)

    @property
    def covariance(self) -> Tensor:
        """The unknowns' covariance matrix, in the order of `unknowns`. It has no gradient.

        A complex unknown has a row for its real part, and then one for its imaginary part. Where a
        file has only the standard errors, the other entries are NaN.
        """
        matrix = self._covariance
        if matrix is None:
            parts = split(self.unknowns)
            errors = [self.standard_errors.get(whole_of(name), math.nan) for name in parts]
            matrix = np.where(np.eye(len(errors)), np.square(errors), np.nan)
        found = torch.tensor(matrix, dtype=torch.float64, device=self._values.device)
        refusal = "through its covariance; detach that", [*self._values.unknowns.values()]
        return refusing(found, [refusal] * torch.is_grad_enabled())

    def integrate(
        self, f: Function, on: Place | None = None, *, at: Mapping[str, float] | None = None
    ) -> Tensor:
        """The integral of `f(s)` over the domain or a place, time included.

        `s` is as in a residual. The result is one number, or a vector if `f` gives several.

        Args:
            on: A face, a boundary, or that of any shape within the domain.
            at: Fixes axes, as in `{"t": 1}`.
        """
        return self._integral(self._values, f, on, at, None, stacklevel=3)

    def _integral(
        self,
        values: Fields,
        f: Function,
        on: Place | None,
        at: Mapping[str, float] | None,
        samples: int | None,
        stacklevel: int,
    ) -> Tensor:
        system = System.empty(values.domain, self._parts)
        numbers = self.unknowns
        accuracy = self.error_estimate if math.isfinite(self.error_estimate) else 1.0
        accuracy = HALF_DIGITS if self.status == "unchecked" else accuracy
        parameters = {} if self._system is None else self._system.parameters

        def integral(values: Fields, f: Function) -> Integral:
            named = replace(system, unknowns=_as_tensors(numbers, values), parameters=parameters)
            return integrate(named, values, f, on, dict(at or {}), accuracy, samples)

        value, doubt = integral(values, f)
        if self._reader is not None:
            kept = as_it_is_now(f)
            value = self._reader.noted(value, lambda other: integral(other, kept).value)
        if doubt:
            warnings.warn(
                f"the integral has a relative error of about {doubt:.0e}, or does not exist. Write "
                "a jump along a curve with s.inside(shape), and subtract any singularity, and any "
                "limit or slowly falling tail at an infinite end.",
                stacklevel=stacklevel,
            )
        return value

    def _try(self, f: Function, on: Place | None, at: Mapping[str, float]) -> None:
        """Runs an integrand once, and meets all the tensors that its integral depends on."""
        parameters = {} if self._system is None else self._system.parameters
        plain = {name: x.holding(x.value.detach()) for name, x in parameters.items()}
        try_integral(
            replace(System.empty(self._values.domain, self._parts), parameters=plain), f, on, at
        )

    def _residual(self, points: Tensor) -> Tensor:
        """The equations' outputs `(M, outputs)`."""
        assert self._system is not None
        x = self._values.domain.stretches.to_chart(points.to(self._values.device))[0]
        known = self._values.patches[0].mesh.mapping.charted(x, None)
        derivative = functools.cache(lambda orders: self._values.unchecked(x, orders, known))
        state = self._system.state((), x, lambda term: derivative(term[1])[:, term[0]])
        return torch.stack([r for equation in self._system.equations for r in equation(state)], 1)

    def _wires(self, at: Mapping[str, float]) -> list[np.ndarray]:
        """The outlines of the cells in a slice, unless there is only one."""
        domain = self._values.domain
        fixed = {
            domain.index(name): domain.stretches.chart_of(domain.index(name), x)
            for name, x in at.items()
        }
        outlines = [
            outline for function in self._values.patches for outline in wires(function.mesh, fixed)
        ]
        return outlines if len(outlines) > 1 else []

    def plot(
        self,
        path: PathLike | None = None,
        *,
        exact: Callable[[Tensor], Tensor] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> "Figure":
        """Draws each field with the mesh, its error, the residual and the coefficients' decay.

        Writes the figure to `path` if given. Otherwise it is left open, for `pyplot.show()`.

        Args:
            exact: Gives the true error in place of the estimated one.
            at: Fixes axes, as in `{"t": 0.5}`. Otherwise a solid is cut where the fields vary
                most, and beyond two axes the first are fixed at their middle.
        """
        from bwler._plots import plot_solution  # matplotlib takes a second to import

        residual = None if self._system is None else self._residual
        exact = exact and with_parts(exact, self._parts)
        pictures = self._values, self._error, exact, residual, self._values.decay(), self._wires
        at = through_features(self._values, at or {})
        return plot_solution(*pictures, self._values.domain, self._parts, at, path)

    def _on_grid(
        self, counts: int | Sequence[int] | None, at: Mapping[str, float] | None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, Any]]:
        coords = self._values.domain.uniform(counts, at or {})
        values = self._values.domain.sample(self._values, coords).numpy()
        return (
            {name: x.numpy() for name, x in zip(self._values.domain.names, coords, strict=True)},
            joined(dict(zip(self._parts, values, strict=True))),
            {"status": self.status, "error_estimate": self.error_estimate, **split(self.unknowns)},
        )

    def export(
        self,
        path: PathLike,
        counts: int | Sequence[int] | None = None,
        *,
        at: Mapping[str, float] | None = None,
    ) -> None:
        """Writes the fields on a uniform grid to a .csv, .npz, .nc, .vtu or .vtk file.

        Args:
            counts: The points along every axis, or along each one that `at` does not fix.
        """
        coords, fields, attributes = self._on_grid(counts, at)
        keeps_complex = Path(path).suffix.lower() == ".npz"
        _export.export(path, coords, fields if keeps_complex else split(fields), attributes)

    def to_xarray(
        self, counts: int | Sequence[int] | None = None, *, at: Mapping[str, float] | None = None
    ) -> Any:
        """The grid of `export` as an `xarray.Dataset`, with NaN outside the domain."""
        return _export.to_xarray(*self._on_grid(counts, at))

    def save(self, path: PathLike) -> None:
        """Writes a file from which `bwler.load` restores the solution bit for bit."""
        _archive.write(path, "solution", self._to_data())

    def _to_data(self) -> dict[str, Any]:
        return {
            "written_by": __version__,
            "domain": domain_to_data(self._values.domain),
            "fields": self._parts,
            "maps": self._mesh.mapping.to_data(),
            "values": _saving.fields_to_data(self._values),
            "error": self._error and _saving.fields_to_data(self._error),
            "status": self.status,
            "error_estimate": self.error_estimate,
            "method": self.method,
            "unknowns": split(self.unknowns),
            "standard_errors": self.standard_errors,
            "covariance": None if self._covariance is None else self._covariance.tolist(),
            "history": [step._asdict() for step in self.history],
        }

    def _with(self, parameter: Callable[[Tensor], Tensor]) -> "Solution":
        """A copy, with a function of each batch among its parameters."""
        changed = copy.copy(self)
        changed._values = self._values
        changed._reader = self._reader
        if (system := self._system) is not None:
            parameters = {
                name: x.holding(parameter(x.value)) if x.is_batch else x
                for name, x in system.parameters.items()
            }
            changed._system = replace(system, parameters=parameters)
        return changed

    def _some(self, places: Sequence[int], samples: int, error: float) -> "Solution":
        """If it holds the fields of so many samples, gives what some of those share."""
        some = self._with(lambda batch: batch[[*places]])
        some._values = self._values.some(samples, places)
        some._reader = self._reader and self._reader.within(lambda x: x.some(samples, places))
        some.error_estimate = error
        return some

    def _alone(self) -> "Solution":
        """From what a group of one shares, to that sample's own solution."""
        return self._with(lambda batch: batch[0])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_system": None, "_reader": None, "_values": self._values.detached()}

    def __repr__(self) -> str:
        unknowns = "".join(
            f", {name} = {value:.10g} ± {self.standard_errors.get(name, math.nan):.1e}"
            for name, value in self.unknowns.items()
        )
        return (
            f"Solution({', '.join(self.fields)} on {self._where}, {self.status}, "
            f"estimated error {self.error_estimate:.1e}, {len(self.history)} steps{unknowns})"
        )


def _as_tensors(numbers: dict[str, Any], values: Fields) -> dict[str, Tensor]:
    """The unknowns by parts, with the graphs that they have among the values."""
    plain = {name: torch.tensor(x, **EXACT) for name, x in split(numbers).items()}
    return {name: values.unknowns.get(name, x) for name, x in plain.items()}


def where_of(values: Fields) -> str:
    """Describes the meshes of some fields in words."""
    largest = max((function.mesh for function in values.patches), key=lambda mesh: mesh.size)
    steps = len(values.patches)
    return f"{steps} time steps of up to {largest}" if steps > 1 else largest.title


def held_by(solution: Solution) -> tuple[Fields, Origin | None, tuple[str, ...]]:
    """What another solve can start from, with the names of the fields' parts."""
    return solution._values, solution._origin, solution._parts


def from_data(data: dict[str, Any], version: int, device: Device, samples: int = 1) -> Solution:
    """With several `samples`, it is what a group of them shares."""
    domain = domain_from_data(data["domain"])
    names = tuple(data["fields"])
    require(all(isinstance(name, str) for name in names), "a field has no name")
    require(not is_complex(names) or names == parts_of(wholes(names)), "a field lacks a part")
    make_mesh = _saving.blocks_from_data(data["maps"] if version > 1 else None, domain)
    values, error = (
        None
        if saved is None
        else _saving.fields_from_data(
            saved, version, domain, make_mesh, samples * len(names), device
        )
        for saved in (data["values"] or [], data["error"])
    )
    assert values is not None
    history = [StepRecord(**step | {"grid": tuple(step["grid"])}) for step in data["history"]]
    result = Result(
        values,
        error,
        Status(data["status"]),
        data["error_estimate"],
        data.get("method", "not recorded"),
        data["unknowns"],
        data["standard_errors"],
    )
    if (covariance := data.get("covariance")) is not None:
        count = len(result.unknowns)
        result = result._replace(covariance=np.array(covariance, float).reshape(count, count))
    return Solution(result, names, history)


class SolveError(RuntimeError):
    """`solve` found no solution that it can vouch for. `solution` is its best attempt.

    For a batch, that is the `Solutions` of all the samples.
    """

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)

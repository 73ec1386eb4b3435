"""Importing bwler, and the code in the README, the docs and examples/."""

import ast
import graphlib
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bwler.cli import main

ROOT = Path(__file__).parent.parent


def python(code, folder, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )


def test_import_from_the_checkout_leaves_torch_as_it_was():
    code = """
import torch
def state():
    return (torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads(),
            torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled(),
            torch.get_rng_state().tolist(), torch.tensor(5e-324, dtype=torch.float64).mul(1).item())
before = state()
import bwler
print(state() == before, bwler.__file__, bwler._native.extension.cpu.current_isa())
"""
    result = python(code, ROOT, BWLER_ISA="portable")
    assert result.stdout.split() == ["True", str(ROOT / "bwler" / "__init__.py"), "portable"], (
        result.stderr
    )


def test_a_missing_extension_is_an_error(tmp_path):
    result = python("import sys; sys.modules['_bwler_native'] = None; import bwler", tmp_path)
    assert re.search(r"ImportError: .*extension did not load.*pip install", result.stderr)


def test_a_private_name_that_torch_has_dropped_is_an_error():
    result = python("import torch; del torch._unpack_dual; import bwler", ROOT)
    assert re.search(r"ImportError: bwler needs torch._unpack_dual.*Install", result.stderr)


def test_private_names_of_torch_are_in_one_file():
    private = re.compile(r"\b(torch|forward_ad)[\w.]*\._[a-zA-Z]|from torch\S* import (.*, )?_")
    users = [p.name for p in (ROOT / "bwler").rglob("*.py") if private.search(p.read_text("utf-8"))]
    assert users == ["_torch_internals.py"]


def test_a_stale_extension_is_an_error(tmp_path):
    for folder in ("bwler", "csrc"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    with (tmp_path / "csrc" / "cpu" / "tile.hpp").open("a") as source:
        source.write("// changed\n")
    assert re.search(r"ImportError: .*stale.*pip install", python("import bwler", tmp_path).stderr)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/ops.md",
        "docs/problems.md",
        "docs/batches.md",
        "docs/training.md",
        "docs/data.md",
        "docs/gradients.md",
    ],
)
def test_the_code_in_the_docs_prints_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))
    exec(code, {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_layer_example_learns():
    assert runpy.run_path(str(ROOT / "examples" / "interpolation_layer.py"))["loss"] < 1e-3


def test_the_hat_example_learns():
    assert runpy.run_path(str(ROOT / "examples" / "hat_in_a_pinn_loop.py"))["error"] < 1e-2


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_kolmogorov_arnold_example_learns():
    assert example("kolmogorov_arnold")["error"] < 0.02


def test_the_neural_field_learns():
    assert example("neural_field")["error"] < 0.01


def test_the_inverse_example():
    solution = example("inverse_problem")["solution"]
    assert abs(solution.unknowns["nu"] - 0.2) < 3 * solution.standard_errors["nu"] < 0.003


def test_the_reaction_example_learns():
    assert example("learn_a_reaction")["error"] < 0.05


def test_the_coefficient_example_learns():
    assert example("learn_a_coefficient")["error"] < 0.05


def test_the_examples_that_write_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert example("files")["solution"].unknowns == {"heating": pytest.approx(40, abs=1e-9)}
    first, again = (example("several_processes")["history"] for _ in range(2))
    assert first.loss[-1] < first.loss[0] / 100
    assert again == first


def test_the_flow_example(capsys):
    assert (
        main(["solve", str(ROOT / "examples" / "kovasznay.py"), "--grid", "18x32", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["l2re"] < 1e-13


GALLERY = {
    "two_layers": [1e-10],
    "inclusion": [1e-10],
    "plate_with_a_hole": [1e-10],
    "neumann": [1e-11],
    "membrane": [1e-9],
    "orr_sommerfeld": [1e-9],
    "blasius": [1e-8],
    "cavity": [1e-4],
    "cylinder": [1e-6, 1e-4],
    "lowest_tone": [1e-6],
    "heat_sink": [0.15],
    "hidden_inclusion": [0.05, 3.4],  # χ² with three degrees stays below 3.4² in 99% of draws
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples" / "gallery").glob("*.py")), ids=lambda path: path.stem
)
def test_each_example_of_the_gallery_meets_its_reference(path):
    errors = example(f"gallery/{path.stem}")["errors"].values()
    assert all(error <= bound for error, bound in zip(errors, GALLERY[path.stem], strict=True))


LAYERS = [
    "_version",
    "_torch_internals",
    "_implicit",
    "_opaque",
    "_recomputed",
    "_replay",
    "_native",
    "_progress",
    "_archive",
    "_export",
    "tables",
    "axes",
    "_calls",
    "reference",
    "ops",
    "models",
    "geometry",
    "optim",
    "pde",
    "_plots",
    "training",
    "diagnostics",
    "solver",
    "_references",
    "problems",
    "cli",
]


SOLVER_LAYERS = [
    "_thresholds",
    "_cost",
    "mesh",
    "_monitor",
    "linear",
    "solids",
    "discretise",
    "galerkin",
    "factors",
    "schemes",
    "nonlinear",
    "verify",
    "motion",
    "solution",
    "adapt",
    "time",
    "_warm_start",
    "_methods",
    "_forward",
    "_salvage",
    "inverse",
    "_unbounded",
    "_posing",
    "eigen",
    "gradients",
    "_finishing",
    "_single",
    "batch",
    "_transforms",
    "_solve",
    "_eigensolve",
]


def import_graph():
    """Each module of bwler, with those that it imports anywhere, if only for types."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "bwler").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {name.name for name in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                inner = [f"{node.module}.{name.name}" for name in node.names]
                graph[module] |= {x if x in paths else node.module for x in inner} & paths.keys()
    return graph


@pytest.mark.parametrize(
    ("package", "layers"), [("bwler.", LAYERS), ("bwler.solver.", SOLVER_LAYERS)]
)
def test_each_layer_imports_only_from_earlier_ones(package, layers):
    def rank(module):
        return layers.index(module.removeprefix(package).split(".")[0])

    imports = [
        (module, other)
        for module, others in import_graph().items()
        for other in others
        if module.startswith(package) and other.startswith(package) and "__" not in module
    ]
    assert len(imports) > 50
    assert [pair for pair in imports if rank(pair[1]) > rank(pair[0])] == []


def test_no_imports_form_a_circle():
    order = list(graphlib.TopologicalSorter(import_graph()).static_order())
    assert order.index("bwler.ops") < order.index("bwler.solver")


def test_a_solve_does_not_wait_for_sympy():
    code = "import sys, bwler; bwler.solve(bwler.problems.poisson(), tol=0.1)"
    assert python(code + "; print('sympy' in sys.modules)", ROOT).stdout.strip() == "False"

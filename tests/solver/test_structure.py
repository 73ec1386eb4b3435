"""Limits on the solver's source, which keep it possible to read."""

import ast
import re
from pathlib import Path

import bwler.solver

ROOT = Path(bwler.solver.__file__).parent
SOURCES = {str(path.relative_to(ROOT)): path.read_text("utf-8") for path in ROOT.rglob("*.py")}
MODE_TESTS = [
    r"\.is_single\b",
    r"\.cut\.any\(",
    r"\.is_fitted\b",
    r"\.is_matrix_free\b",
    r"(discretisation|\))\.is_(elliptic|traceable|dissipative)\b",
    r"\.stand_in_mesh\(",
    r"is (not )?IDENTITY",
    r"\b(if|and|or|not) [\w.]*\.(stretches|mapping\.axes)\b(?!\.)",
    r"\.is_at_infinity\(",
    r"(?<!assert )isinstance\([\w.]+, (\w+System|BlockMesh|Transfinite|\w*Elements?|CutCells)\)",
]


def lines_with(pattern):
    return [
        f"{name}: {line.strip()}"
        for name, source in SOURCES.items()
        for line in source.splitlines()
        if re.search(pattern, line)
    ]


def assignments():
    """Gives each one at the top of a module, as its target and its value."""
    for source in SOURCES.values():
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign | ast.AnnAssign):
                yield (node.targets[0] if isinstance(node, ast.Assign) else node.target), node.value


def is_text(value):
    """Whether it is a message or a table of names, which steers nothing."""
    leaves = [node for node in ast.walk(value) if isinstance(node, ast.Constant)]
    return bool(leaves) and all(isinstance(leaf.value, str) for leaf in leaves)


def test_there_are_few_constants_and_one_a_line():
    targets = [ast.unparse(target) for target, value in assignments() if not is_text(value)]
    assert [target for target in targets if "," in target] == []
    assert 100 < sum(name.isupper() for name in targets) < 250


def test_no_state_is_held_in_a_module():
    names = [ast.unparse(target) for target, _ in assignments()]
    assert [name for name in names if re.fullmatch(r"_?[a-z]\w*", name) and name != "radau"] == []
    assert lines_with(r"^\s*global |weakref|threading\.local") == []


def test_no_private_name_of_a_domain_is_read():
    assert lines_with(r"\b(domain|box|shape|region|posed|ball|contour)\._[a-z]") == []


def test_modes_are_tested_on_few_lines():
    lines = lines_with("|".join(MODE_TESTS))
    assert 0 < len(lines) < 30, "\n".join(lines)

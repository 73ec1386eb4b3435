"""Fails if a function in the given folders has too high a cyclomatic complexity, and names it."""

import argparse
import ast
import sys
from collections.abc import Iterator
from pathlib import Path

from radon.visitors import ComplexityVisitor

# The most paths through one function, as radon counts them. It is the middle of radon's rank C.
MOST_COMPLEXITY = 15


def faults(file: Path) -> Iterator[str]:
    """Describes each function over the limit, however deeply it is nested."""
    for node in ast.walk(ast.parse(file.read_bytes(), file)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            (function,) = ComplexityVisitor.from_ast(node).functions
            if function.complexity > MOST_COMPLEXITY:
                yield (
                    f"{file}:{node.lineno}: {node.name} has a complexity of "
                    f"{function.complexity}, and the limit is {MOST_COMPLEXITY}; split it"
                )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    files = []
    for folder in parser.parse_args().folders:
        if not (sources := sorted(folder.rglob("*.py"))):
            parser.error(f"{folder} is not a folder with Python files")
        files += sources
    messages = [message for file in files for message in faults(file)]
    for message in messages:
        print(message)
    return 1 if messages else 0


if __name__ == "__main__":
    sys.exit(main())

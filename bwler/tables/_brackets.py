"""Numbers among brackets, as OpenFOAM writes its vectors and Fluent its curves."""

import re
from collections.abc import Iterable, Iterator

_NUMBER = r"[-+]?[.\d][-+.\deE]*"
# One number in brackets may be an accountant's negative one, so it takes two.
_VECTOR = re.compile(rf"\(\s*({_NUMBER}(?:\s+{_NUMBER})+)\s*\)")
_ROW = re.compile(rf"[\s()]*{_NUMBER}(?:[\s()]+{_NUMBER})*[\s()]*")
_LABELS = re.compile(r'\(labels\s+(".*")\s*\)\s*')
_FRAME = re.compile(r'\s*(\(+[a-z/]+\s+".*"\s*\)|\)+)\s*')


def _plain(line: str) -> str:
    if labels := _LABELS.fullmatch(line):
        return "\t".join(re.findall(r'"[^"]*"', labels[1])) + "\n"
    if _FRAME.fullmatch(line):
        return "\n"
    is_row = _VECTOR.search(line) and _ROW.fullmatch(line)
    return line.replace("(", " ").replace(")", " ") if is_row else line


def without_brackets(lines: Iterable[str]) -> Iterator[str]:
    """A line for each, so that they keep their numbers."""
    return (_plain(line) if ")" in line else line for line in lines)

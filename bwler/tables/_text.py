"""Tables in text files, read a chunk at a time."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import charset_normalizer
import numpy as np

from bwler.tables._brackets import without_brackets
from bwler.tables._fields import is_comment, split
from bwler.tables._layout import Layout, detect
from bwler.tables._rows import LONGEST_LINE, Rows

_SAMPLE_LINES, _CHUNK_LINES = 2000, 50_000
_MOST_NOTE_LINES = 100
_OPEN = re.compile(r'(^|[,;|\t]) *"(""|[^"])*$')
_CLOSING = re.compile(r'(""|[^"])*" *([,;|\t]|$)')
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|mean|average):?")

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]


def _encoding(file: Path, start: bytes) -> str:
    """A Unicode form, or else Windows-1252. A few names are too little to tell code pages apart."""
    is_wide = b"\0" in start
    sample = start if is_wide else start.rstrip(bytes(range(128, 256)))  # of a cut character
    options = _WIDE if is_wide else ["utf_8"]
    found = charset_normalizer.from_bytes(sample, cp_isolation=options, threshold=math.inf)
    if not is_wide:
        return "utf-8-sig" if found else "cp1252"
    if not found:
        raise ValueError(f"{file} is not text, .npy, .npz or .mat; save it as one of those")
    # The library ranks them as prose, and a few digits with their bytes swapped pass for Chinese.
    return max(found, key=lambda match: sum(map(str.isdigit, str(match)))).encoding


def _whole_rows(lines: Iterator[str]) -> Iterator[str]:
    """Joins the lines of a quoted note. Blank ones follow, so later lines keep their numbers."""
    for line in lines:
        if '"' not in line or not line.count('"') % 2 or is_comment(line) or not _OPEN.search(line):
            yield line
            continue
        parts = [line]
        for part in itertools.islice(lines, _MOST_NOTE_LINES):
            parts.append(part)
            if '"' in part.replace('""', ""):
                is_closed = _CLOSING.match(part)
                parts = (
                    [" ".join(map(str.rstrip, parts)) + "\n", *["\n"] * (len(parts) - 1)]
                    if is_closed
                    else parts
                )
                break
        yield from parts


def _check_no_total(file: Path, layout: Layout, first: str, last: str) -> None:
    """A spreadsheet's total would pass for data, since its label is in a column of words."""
    labels = set(split(last, layout.delimiter, True)) - set(split(first, layout.delimiter, True))
    if layout.has_words and (label := next(filter(_TOTAL.fullmatch, labels), None)):
        raise ValueError(
            f"{file}: the last row is labelled {label!r}, so it is no measurement. Remove it, or "
            "start the line with #"
        )


def _last_row(lines: list[str]) -> str | None:
    """Finds the last line that has a digit and is no comment."""
    return next((x for x in reversed(lines) if re.search(r"\d", x) and not is_comment(x)), None)


def _odd_names(names: list[str], encoding: str) -> list[str]:
    """Lists the names that a wrong guess of the encoding may have spoilt."""
    return [x for x in names if "\ufffd" in x or (encoding == "cp1252" and not x.isascii())]


def _columns(rows: Rows, parts: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Joins the chunks that `rows` has read into the columns that hold a number."""
    columns = {}
    for k in np.flatnonzero(rows.has_number).tolist():
        if (name := rows.layout.names[k]) in columns:
            raise ValueError(
                f"{rows.file}, header, column {k + 1}: the name {name!r} is used twice; rename one"
            )
        columns[name] = np.concatenate([part[:, k] for part in parts])
    return columns


def read(
    file: Path, start: bytes, decimal: str | None, encoding: str | None, keeps_gaps: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns, and the names of those that hold no number."""
    chosen = encoding or _encoding(file, start)
    with file.open(encoding=chosen, errors="replace") as stream:
        lines = _whole_rows(without_brackets(iter(partial(stream.readline, LONGEST_LINE), "")))
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        if any(len(line) == LONGEST_LINE for line in sample):
            raise ValueError(
                f"{file} has a line of over {LONGEST_LINE:,} characters; save it as columns"
            )
        layout = detect([line.rstrip("\n\x1a") for line in sample], decimal, str(file))
        rows, number, parts = Rows(file, layout, decimal, keeps_gaps), layout.first + 1, []
        rest = itertools.chain(sample[layout.first :], lines)
        last = ""
        while chunk := list(itertools.islice(rest, _CHUNK_LINES)):
            parts.append(rows(chunk, number))
            number += len(chunk)
            last = _last_row(chunk) or last
    _check_no_total(file, layout, sample[layout.first], last)
    if rows.doubt and rows.decimal != ",":
        line, k, field = rows.doubt
        raise rows.error(
            line,
            k,
            f'the comma in {field!r} may mark decimals or thousands. Pass decimal="," or "."',
        )
    if not encoding and (odd := _odd_names(layout.names, chosen)):
        warnings.warn(
            f"{file} is not UTF-8. If the name {odd[0]!r} looks wrong, pass encoding=.",
            stacklevel=3,
        )
    empty = [layout.names[k] for k in np.flatnonzero(~rows.has_number)]
    return _columns(rows, parts), empty

"""From the first lines of a text file: its delimiter, its header, and where its numbers begin."""

import re
from typing import NamedTuple

from bwler.tables._fields import COMMENT, DELIMITERS, NUMERIC, is_comment, is_data, split
from bwler.tables._words import without_words

_UNIT = re.compile(r"|[\[(].*[])]")


class Layout(NamedTuple):
    delimiter: str | None  # None for any white space
    names: list[str]
    blank: int  # the empty columns before the first
    first: int  # the index of the first line of numbers
    has_words: bool


def _are_tabs_spacing(bare: list[str], before: list[str]) -> bool:
    """Tells whether the tabs only line the columns up, and so are white space."""
    counts = {len(row.split()) for row in bare}
    named = {sum(map(bool, split(line, "\t"))) for line in before[-1:] if "\t" in line} or counts
    has_gaps = any("\t\t" in row or " " in row for row in bare)
    return has_gaps and len(counts) == 1 and named == counts


def _are_commas_decimal(bare: list[str], before: list[str], first_row: str, file: str) -> bool:
    """Tells one column with decimal commas from two of whole numbers, or refuses to guess."""
    if not all(re.fullmatch(r"[-+−]?\d+(,\d+([eEdD][-+]?\d+)?)?", row) for row in bare):
        return False
    if any("," not in row for row in bare):
        return True
    if before and len(split(before[-1], ",")) == 1 == len(before[-1].split()):
        return True
    if not before or "," not in before[-1]:
        raise ValueError(
            f"{file}, line {len(before) + 1}, column 1: {first_row.strip()!r} may be one number "
            'or two. Add a header, or pass decimal="," or decimal="."'
        )
    return False


def _delimiter(rows: list[str], before: list[str], decimal: str | None, file: str) -> str | None:
    """Finds the delimiter of some rows of numbers, with the help of the lines `before` them."""
    bare = [re.sub(r'"[^"]*"', "0", row).strip() for row in rows]

    def has(pattern: str) -> bool:
        return any(re.search(pattern, row) for row in bare)

    for mark in ";|":
        if has(re.escape(mark)):
            return mark
    if has(r",\s|\s,|^,|,$") and decimal != ",":
        return ","
    if has("\t"):
        return None if _are_tabs_spacing(bare, before) else "\t"
    if not has(",") or decimal == "," or has(r"\d\s+[-+\d]"):
        return None
    if decimal is None and _are_commas_decimal(bare, before, rows[0], file):
        return None
    return ","


def _names(line: str, delimiter: str | None, count: int) -> list[str] | None:
    """The line as a header of `count` columns. COMSOL's names have single spaces within them."""
    text = COMMENT.sub("", line.strip(), 1) if COMMENT.match(line.strip()) else line
    readings = [split(text, delimiter)]
    if delimiter in (None, "\t"):
        with_units = re.findall(r"[^\s\[(]+(?: ?[\[(][^])]*[])])?(?: @ \S+)?", text)
        readings = [*readings, re.split(r"\s{2,}|\t", text.strip()), with_units, split(text, ",")]
    return next((names for names in readings if len(names) == count), None)


def _no_numbers(lines: list[str], marks: tuple[str | None, ...], file: str) -> ValueError:
    """Makes the error for a file with no row of numbers, which names an entry if it can."""
    filled = [i for i, line in enumerate(lines) if line.strip() and not is_comment(line)]
    if len(filled) < 2:
        return ValueError(f"{file} has no rows of numbers")
    at = next((i for i in filled[1:] if re.search(r"\d", lines[i])), filled[-1])
    fields = max((split(lines[at], mark) for mark in marks), key=len)
    k = next((k for k, field in enumerate(fields) if not is_data([field])), 0)
    return ValueError(
        f"{file}, line {at + 1}, column {k + 1}: {fields[k][:40]!r} is not a "
        "number, and no column of numbers was found. Check the delimiter"
    )


def _rows_of_numbers(lines: list[str], marks: tuple[str | None, ...], file: str) -> dict[int, str]:
    """Picks the lines that one of the delimiters splits into numbers, by their index."""
    rows = {
        i: line
        for i, line in enumerate(lines)
        if not is_comment(line) and any(is_data(split(line, mark)) for mark in marks)
    }
    if not rows:
        raise _no_numbers(lines, marks, file)
    return rows


def _column_count(rows: list[str], table: list[list[str]], delimiter: str | None) -> int:
    """Counts the columns of the `rows`, whose entries are in the `table`."""
    widths = [len(fields) for fields in table]
    if delimiter and len({row.count(delimiter) for row in rows}) == 1:
        return max(widths)  # the shorter rows end in gaps
    return max(set(widths), key=lambda width: (widths.count(width), width))


def _first_slip(before: dict[int, str], delimiter: str | None, count: int) -> int | None:
    """Finds the first row of numbers with a slip in it, which must not pass for a title."""
    after_header = False
    for i, line in before.items():
        fields = [] if is_comment(line) else [field for field in split(line, delimiter) if field]
        numbers = sum(bool(NUMERIC.match(field)) for field in fields)
        is_full = len(fields) == count
        is_row = is_full and any(
            map(NUMERIC.fullmatch, fields[: None if delimiter or after_header else 1])
        )
        if is_row or numbers > len(fields) / 2:
            return i
        after_header = is_full or (is_comment(line) and bool(_names(line, delimiter, count)))
    return None


def _blank_columns(table: list[list[str]], names: list[str]) -> int:
    """Counts the columns at the left that have neither a name nor an entry."""
    is_used = [
        any(len(fields) > k and fields[k] for fields in table) or bool(name)
        for k, name in enumerate(names)
    ]
    return is_used.index(True)


def detect(lines: list[str], decimal: str | None, file: str) -> Layout:
    marks: tuple[str | None, ...] = DELIMITERS
    if worded := without_words(lines):
        lines, marks = worded.lines, (worded.delimiter,)
    numbered = _rows_of_numbers(lines, marks, file)
    first = min(numbered)
    rows = list(numbered.values())
    before = {
        i: line
        for i, line in enumerate(lines[:first])
        if re.search(r"\w", line) and not re.match(r'"?sep=', line)
    }
    delimiter = marks[0] if worded else _delimiter(rows, list(before.values()), decimal, file)
    table = [split(row, delimiter) for row in rows]
    count = _column_count(rows, table, delimiter)
    if (slip := _first_slip(before, delimiter, count)) is not None:
        first = slip
    names = _header([line for i, line in before.items() if i < first], delimiter, count)
    blank = _blank_columns(table, names)
    names = [name or f"column{k + 1}" for k, name in enumerate(names[blank:])]
    return Layout(delimiter, names, blank, first, bool(worded))


def _are_names(names: list[str], line: str) -> bool:
    """Tells a line's names from units, and from a row of numbers that is commented out."""
    return not all(map(_UNIT.fullmatch, names)) and not (is_comment(line) and is_data(names))


def _header(lines: list[str], delimiter: str | None, count: int) -> list[str]:
    """The last line before the numbers that names every column. A plain line beats a comment."""
    plain = [line for line in lines if not is_comment(line)]
    for line in reversed(plain[-2:] or lines[-1:]):
        names = _names(line, delimiter, count)
        if names and _are_names(names, line):
            return names
        if (
            not names
            and delimiter
            and len(split(line, delimiter)) > 1
            and not is_comment(line)
            and line is plain[-1]
        ):
            return split(line, delimiter)  # the rows end in gaps, or are too long
    if plain and is_comment(lines[-1]):
        return _names(lines[-1], delimiter, count) or [""] * count
    return [""] * count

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


def _delimiter(rows: list[str], before: list[str], decimal: str | None, file: str) -> str | None:
    bare = [re.sub(r'"[^"]*"', "0", row).strip() for row in rows]
    for mark in ";|":
        if any(mark in row for row in bare):
            return mark
    has_commas = any("," in row for row in bare)
    if any(re.search(r",\s|\s,|^,|,$", row) for row in bare) and decimal != ",":
        return ","
    if any("\t" in row for row in bare):
        # Tabs that only line the columns up are white space.
        counts = {len(row.split()) for row in bare}
        named = {
            sum(map(bool, split(line, "\t"))) for line in before[-1:] if "\t" in line
        } or counts
        has_gaps = any("\t\t" in row or " " in row for row in bare)
        is_spacing = has_gaps and len(counts) == 1 and named == counts
        return None if is_spacing else "\t"
    if not has_commas or decimal == "," or any(re.search(r"\d\s+[-+\d]", row) for row in bare):
        return None
    if decimal is None and all(
        re.fullmatch(r"[-+−]?\d+(,\d+([eEdD][-+]?\d+)?)?", row) for row in bare
    ):
        # Either two columns of whole numbers, or one with decimal commas.
        if any("," not in row for row in bare) or (
            before and len(split(before[-1], ",")) == 1 == len(before[-1].split())
        ):
            return None
        if not before or "," not in before[-1]:
            raise ValueError(
                f"{file}, line {len(before) + 1}, column 1: {rows[0].strip()!r} may be one number "
                "or "
                'two. Add a header, or pass decimal="," or decimal="."'
            )
    return ","


def _names(line: str, delimiter: str | None, count: int) -> list[str] | None:
    """The line as a header of `count` columns. COMSOL's names have single spaces within them."""
    text = COMMENT.sub("", line.strip(), 1) if COMMENT.match(line.strip()) else line
    readings = [split(text, delimiter)]
    if delimiter in (None, "\t"):
        with_units = re.findall(r"[^\s\[(]+(?: ?[\[(][^])]*[])])?(?: @ \S+)?", text)
        readings = [*readings, re.split(r"\s{2,}|\t", text.strip()), with_units, split(text, ",")]
    return next((names for names in readings if len(names) == count), None)


def detect(lines: list[str], decimal: str | None, file: str) -> Layout:
    marks: tuple[str | None, ...] = DELIMITERS
    if worded := without_words(lines):
        lines, marks = worded.lines, (worded.delimiter,)
    rows = [
        i
        for i, line in enumerate(lines)
        if not is_comment(line) and any(is_data(split(line, mark)) for mark in marks)
    ]
    if not rows:
        filled = [i for i, line in enumerate(lines) if line.strip() and not is_comment(line)]
        if len(filled) > 1:
            at = next((i for i in filled[1:] if re.search(r"\d", lines[i])), filled[-1])
            fields = max((split(lines[at], mark) for mark in marks), key=len)
            k = next((k for k, field in enumerate(fields) if not is_data([field])), 0)
            raise ValueError(
                f"{file}, line {at + 1}, column {k + 1}: {fields[k][:40]!r} is not a "
                "number, and no column of numbers was found. Check the delimiter"
            )
        raise ValueError(f"{file} has no rows of numbers")
    first = rows[0]
    before = [
        (i, line)
        for i, line in enumerate(lines[:first])
        if re.search(r"\w", line) and not re.match(r'"?sep=', line)
    ]
    delimiter = (
        marks[0]
        if worded
        else _delimiter([lines[i] for i in rows], [line for _, line in before], decimal, file)
    )
    table = [split(lines[i], delimiter) for i in rows]
    widths = [len(fields) for fields in table]
    count = max(set(widths), key=lambda width: (widths.count(width), width))
    if delimiter and len({lines[i].count(delimiter) for i in rows}) == 1:
        count = max(widths)  # the shorter rows end in gaps

    after_header = False
    for i, line in before:  # a row of numbers with a slip in it must not pass for a title
        fields = [] if is_comment(line) else [field for field in split(line, delimiter) if field]
        numbers, is_full = sum(bool(NUMERIC.match(f)) for f in fields), len(fields) == count
        is_row = is_full and any(
            map(NUMERIC.fullmatch, fields[: None if delimiter or after_header else 1])
        )
        if is_row or numbers > len(fields) / 2:
            first = min(first, i)
        after_header = is_full or (is_comment(line) and bool(_names(line, delimiter, count)))
    names = _header([line for i, line in before if i < first], delimiter, count)
    used = [any(len(f) > k and f[k] for f in table) or bool(names[k]) for k in range(len(names))]
    blank = used.index(True)
    names = [name or f"column{k + 1}" for k, name in enumerate(names[blank:])]
    return Layout(delimiter, names, blank, first, bool(worded))


def _header(lines: list[str], delimiter: str | None, count: int) -> list[str]:
    """The last line before the numbers that names every column. A plain line beats a comment."""
    plain = [line for line in lines if not is_comment(line)]
    for line in reversed(plain[-2:] or lines[-1:]):
        names = _names(line, delimiter, count)
        if (
            names
            and not all(map(_UNIT.fullmatch, names))
            and not (is_comment(line) and is_data(names))
        ):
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

"""From the first lines of a text file: its delimiter, its header, and where its numbers begin."""

import csv
import re
from typing import NamedTuple

# Loose on purpose: whatever was meant as a number makes a line data, and is then checked strictly.
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'\s]*([eEdD]?[-+−]?\d+)?")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|n/?a|null|none|-+|\?|#(n/a|[a-z/0]+[!?])")
_COMMENT = re.compile(r"(?!(?i:#n/a|#[a-z/0]+[!?]))(#|%|!|//)+")
_UNIT = re.compile(r"|[\[(].*[])]")


class Layout(NamedTuple):
    delimiter: str | None  # None for any white space
    names: list[str]
    blank: int  # the empty columns before the first
    first: int  # the index of the first line of numbers


def is_comment(line: str) -> bool:
    return _COMMENT.match(line.lstrip('" \t')) is not None


def split(line: str, delimiter: str | None) -> list[str]:
    """The fields, without their quotes, a comment after them, or empty ones at the end."""
    line = re.sub(r"\s[#%!]\s.*", "", line)
    if delimiter is None:
        fields = re.findall(r'"[^"]*"|\S+', line)
    else:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_data(fields: list[str]) -> bool:
    filled = [field for field in fields if field]
    return (
        bool(filled)
        and all(_NUMERIC.fullmatch(f) or _MISSING.fullmatch(f) for f in filled)
        and any(f.strip("-") for f in filled)
    )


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
    text = _COMMENT.sub("", line.strip(), 1) if _COMMENT.match(line.strip()) else line
    readings = [split(text, delimiter)]
    if delimiter in (None, "\t"):
        with_units = re.findall(r"[^\s\[(]+(?: ?[\[(][^])]*[])])?(?: @ \S+)?", text)
        readings = [*readings, re.split(r"\s{2,}|\t", text.strip()), with_units, split(text, ",")]
    return next((names for names in readings if len(names) == count), None)


def detect(lines: list[str], decimal: str | None, file: str) -> Layout:
    marks = (";", "|", "\t", ",", None)
    rows = [
        i
        for i, line in enumerate(lines)
        if not is_comment(line) and any(_is_data(split(line, mark)) for mark in marks)
    ]
    if not rows:
        filled = [i for i, line in enumerate(lines) if line.strip() and not is_comment(line)]
        if len(filled) > 1:
            at = next((i for i in filled[1:] if re.search(r"\d", lines[i])), filled[-1])
            fields = max((split(lines[at], mark) for mark in marks), key=len)
            k = next((k for k, field in enumerate(fields) if not _is_data([field])), 0)
            raise ValueError(
                f"{file}, line {at + 1}, column {k + 1}: {fields[k][:40]!r} is not a "
                "number, and no line above it has only numbers. Remove the columns of text"
            )
        raise ValueError(f"{file} has no rows of numbers")
    first = rows[0]
    before = [
        (i, line)
        for i, line in enumerate(lines[:first])
        if re.search(r"\w", line) and not re.match(r'"?sep=', line)
    ]
    delimiter = _delimiter([lines[i] for i in rows], [line for _, line in before], decimal, file)
    table = [split(lines[i], delimiter) for i in rows]
    widths = [len(fields) for fields in table]
    count = max(set(widths), key=lambda width: (widths.count(width), width))

    after_header = False
    for i, line in before:  # a row of numbers with a slip in it must not pass for a title
        fields = [] if is_comment(line) else [field for field in split(line, delimiter) if field]
        numbers, is_full = sum(bool(_NUMERIC.match(f)) for f in fields), len(fields) == count
        is_row = is_full and any(
            map(_NUMERIC.fullmatch, fields[: None if delimiter or after_header else 1])
        )
        if is_row or numbers > len(fields) / 2:
            first = min(first, i)
        after_header = is_full or (is_comment(line) and bool(_names(line, delimiter, count)))
    names = _header([line for i, line in before if i < first], delimiter, count)
    used = [any(len(f) > k and f[k] for f in table) or bool(names[k]) for k in range(len(names))]
    blank = used.index(True)
    names = [name or f"column{k + 1}" for k, name in enumerate(names[blank:])]
    for k, name in enumerate(names):
        if name in names[:k]:
            raise ValueError(
                f"{file}, header, column {k + 1}: the name {name!r} is used twice; rename one"
            )
    return Layout(delimiter, names, blank, first)


def _header(lines: list[str], delimiter: str | None, count: int) -> list[str]:
    """The last line before the numbers that names every column. A plain line beats a comment."""
    plain = [line for line in lines if not is_comment(line)]
    for line in reversed(plain[-2:] or lines[-1:]):
        names = _names(line, delimiter, count)
        if (
            names
            and not all(map(_UNIT.fullmatch, names))
            and not (is_comment(line) and _is_data(names))
        ):
            return names
        if (
            not names
            and delimiter
            and len(split(line, delimiter)) > 1
            and not is_comment(line)
            and line is plain[-1]
            and count > 1
        ):
            return split(line, delimiter)  # so that the rows are reported as too short or too long
    if plain and is_comment(lines[-1]):
        return _names(lines[-1], delimiter, count) or [""] * count
    return [""] * count

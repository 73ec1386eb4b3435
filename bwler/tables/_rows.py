"""Lines of text as rows of numbers: by NumPy where it can, and else field by field."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bwler.tables._fields import GAP, GAP_REMEDY, NUMERIC, is_comment, split
from bwler.tables._layout import Layout

LONGEST_LINE = 10_000_000

# Fortran writes 1.5D+03, and leaves the letter out of 1.5-300.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|(?<=\d)([-+]\d{3}))?", re.ASCII
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'\s]\d{3})+\.\d+|[-+]?[1-9]\d{0,2}(,\d{3}){2,}"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'\s]\d{3})+,\d+|[-+]?[1-9]\d{0,2}(\.\d{3}){2,}"),
}
_THOUSANDS = r"[-+]?[1-9]\d{0,2}%s\d{3}"


class Rows:
    """Turns lines into numbers, and holds the whole file to one decimal mark.

    An entry that is no number becomes NaN. It is an error as soon as its column has a number too,
    unless it is a gap and those are kept.
    """

    def __init__(self, file: Path, layout: Layout, decimal: str | None, keeps_gaps: bool) -> None:
        self.file, self.layout, self.decimal, self.is_given = file, layout, decimal, bool(decimal)
        # The first entry such as 1,234, until another shows what its comma means.
        self.doubt: tuple[int, int, str] | None = None
        self.keeps_gaps, self.has_number = keeps_gaps, np.zeros(len(layout.names), bool)
        self._faults: dict[int, ValueError] = {}  # the first of each column

    def error(self, number: int, k: int, problem: str) -> ValueError:
        names = self.layout.names
        name = f" ({names[k]})" if k < len(names) else ""
        return ValueError(
            f"{self.file}, line {number}, column {k + self.layout.blank + 1}{name}: {problem}"
        )

    def _no_number(self, field: str, number: int, k: int) -> float:
        is_gap = GAP.fullmatch(field) is not None
        if k not in self._faults and not (is_gap and self.keeps_gaps):
            problem = f"{field[:40]!r} is not a finite number" if field else "the value is missing"
            remedy = GAP_REMEDY if is_gap else "Correct it, or start the line with # to skip it"
            self._faults[k] = self.error(number, k, f"{problem}. {remedy}")
        return math.nan

    def _raise_faults(self) -> None:
        for k, error in self._faults.items():
            if self.has_number[k]:
                raise error

    def _ungrouped(self, field: str, number: int, k: int) -> tuple[str, str | None]:
        """Returns the entry without its thousands' separators, and the decimal mark it shows."""
        text = field.replace("−", "-")
        mark = next((m for m, grouped in _GROUPED.items() if grouped.fullmatch(text)), None)
        if mark or (
            self.is_given
            and re.fullmatch(_THOUSANDS % ("," if self.decimal == "." else r"\."), text)
        ):
            mark = mark or self.decimal
            return re.sub(rf"[^-+\d{mark}]", "", text), mark
        if (
            not self.decimal
            and self.layout.delimiter != ";"
            and re.fullmatch(_THOUSANDS % ",", text)
        ):
            self.doubt = self.doubt or (number, k, field)
            return text, None
        return text, "," if "," in text else "." if "." in text else None

    def _value(self, field: str, number: int, k: int) -> float:
        text, mark = self._ungrouped(field, number, k)
        if not (match := _NUMBER.fullmatch(text.replace(",", "."))):
            return self._no_number(field, number, k)
        self.has_number[k] = True
        if mark and mark != (self.decimal or mark):
            raise self.error(
                number,
                k,
                f"{field!r} does not go with the decimal mark {self.decimal!r}. Use one mark, or "
                "pass decimal=",
            )
        self.decimal = self.decimal or mark
        if math.isinf(value := float(f"{match[1]}e{match[2] or match[3] or 0}")):
            raise self.error(number, k, f"{field!r} is too large for float64")
        return value

    def _slowly(self, lines: list[str], first: int) -> np.ndarray:
        rows, (delimiter, names, blank, _, has_words) = [], self.layout
        for number, line in enumerate(lines, first):
            if is_comment(line) or not (
                fields := split(line.strip("\ufeff\x1a"), delimiter, has_words)
            ):
                continue
            if len(line) >= LONGEST_LINE:
                raise self.error(number, 0, "the line is too long; save the file as columns")
            if len(fields) > blank + len(names) or any(fields[:blank]):
                raise self.error(
                    number,
                    len(names),
                    f"there are more than the {len(names)} columns expected. Check the header and "
                    "the delimiter",
                )
            if delimiter is None and len(fields) < len(names):
                raise self.error(
                    number,
                    len(fields),
                    "a value is missing, and white space does not show which. Write NaN there",
                )
            fields = fields[blank:] + [""] * (blank + len(names) - len(fields))
            rows.append([self._value(field, number, k) for k, field in enumerate(fields)])
            self._raise_faults()
        return np.array(rows).reshape(-1, len(names))

    def _has_odd_mark(self, text: str) -> bool:
        """Tells whether the text may have a decimal mark that is not yet known to be the file's."""
        delimiter = self.layout.delimiter
        if self.decimal == ",":
            return "." in text or delimiter == ","
        return self.decimal is None and ("." in text or (delimiter != "," and "," in text))

    def _quickly(self, lines: list[str]) -> np.ndarray | None:
        delimiter, names, blank = self.layout[:3]
        ends = f"{delimiter or ''} \n"
        text = "\n".join(
            [line.rstrip(ends) for line in lines if line[:1] not in "#%" or not is_comment(line)]
        )
        if self._has_odd_mark(text) or blank or not text.strip():
            return None
        text = text.replace(",", ".") if self.decimal == "," else text
        try:
            rows = np.loadtxt(
                text.replace("D", "e").replace("d", "e").split("\n"),
                delimiter=delimiter,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return rows if rows.shape[1] == len(names) and np.isfinite(rows).all() else None

    def _full_table(self, lines: list[str]) -> list[list[str]] | None:
        """Splits the lines into entries, or returns None unless each row has every column."""
        delimiter, width = self.layout.delimiter, len(self.layout.names)
        kept = [
            line for line in lines if line.strip(f"{delimiter or ''} \n") and not is_comment(line)
        ]
        try:
            table = list(
                csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
                if delimiter
                else map(str.split, kept)
            )
        except csv.Error:
            return None
        if not table or len(table) != len(kept) or any(len(row) != width for row in table):
            return None
        return table

    def _holes(self, k: int, column: Sequence[str]) -> list[bool] | None:
        """Marks the entries to pass over, or returns None for a number in a column with a fault."""
        if k not in self._faults:
            return [self.keeps_gaps and bool(GAP.fullmatch(field)) for field in column]
        if any(NUMERIC.fullmatch(field.strip().strip("'").strip()) for field in set(column)):
            return None
        return [True] * len(column)

    def _around_gaps(self, lines: list[str]) -> np.ndarray | None:
        """Runs `_quickly`, with zeros in place of the entries that `_slowly` would pass over."""
        if (table := self._full_table(lines)) is None:
            return None
        columns, holes = [], []
        for k, column in enumerate(zip(*table, strict=True)):
            if (is_hole := self._holes(k, column)) is None:
                return None
            holes.append(is_hole)
            columns.append(
                ["0" if hole else field for field, hole in zip(column, is_hole, strict=True)]
            )
        delimiter = self.layout.delimiter or " "
        rows = self._quickly([delimiter.join(row) for row in zip(*columns, strict=True)])
        return None if rows is None else np.where(np.transpose(holes), math.nan, rows)

    def __call__(self, lines: list[str], first: int) -> np.ndarray:
        rows = self._quickly(lines)
        if rows is None and (self._faults or self.keeps_gaps):
            rows = self._around_gaps(lines)
        if rows is not None:
            self.has_number |= ~np.isnan(rows).all(0)
            self._raise_faults()
        if rows is None and len(lines) > 200:  # so that one odd line slows only its neighbours
            return np.concatenate(
                [self(lines[i : i + 200], first + i) for i in range(0, len(lines), 200)]
            )
        return self._slowly(lines, first) if rows is None else rows

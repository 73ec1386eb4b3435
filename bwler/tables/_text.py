"""Tables in text files, read a chunk at a time: by NumPy where it can, and else field by field."""

import codecs
import itertools
import math
import re
import warnings
from pathlib import Path

import numpy as np

from bwler.tables._layout import Layout, detect, is_comment, split

_SAMPLE_LINES, _CHUNK_LINES, _LONGEST_LINE = 2000, 50_000, 10_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Fortran writes 1.5D+03, and leaves the letter out of 1.5-300.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|(?<=\d)([-+]\d{3}))?", re.ASCII
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'\s]\d{3})+\.\d+|[-+]?[1-9]\d{0,2}(,\d{3}){2,}"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'\s]\d{3})+,\d+|[-+]?[1-9]\d{0,2}(\.\d{3}){2,}"),
}
_THOUSANDS = r"[-+]?[1-9]\d{0,2}%s\d{3}"


def _encoding(file: Path, start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" in start:
        for name, half in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if start.count(0) <= 1.1 * half.count(0) and half.count(0) > 0.6 * len(half):
                return name
        raise ValueError(f"{file} is not text, .npy, .npz or .mat; save it as one of those")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


class _Rows:
    """Turns lines into numbers, and holds the whole file to one decimal mark."""

    def __init__(self, file: Path, layout: Layout, decimal: str | None) -> None:
        self.file, self.layout, self.decimal, self.is_given = file, layout, decimal, bool(decimal)
        # The first entry such as 1,234, until another shows what its comma means.
        self.doubt: tuple[int, int, str] | None = None

    def error(self, number: int, k: int, problem: str) -> ValueError:
        names = self.layout.names
        name = f" ({names[k]})" if k < len(names) else ""
        return ValueError(
            f"{self.file}, line {number}, column {k + self.layout.blank + 1}{name}: {problem}"
        )

    def _value(self, field: str, number: int, k: int) -> float:
        text = field.replace("−", "-")
        mark = next((m for m, grouped in _GROUPED.items() if grouped.fullmatch(text)), None)
        if mark or (
            self.is_given
            and re.fullmatch(_THOUSANDS % ("," if self.decimal == "." else r"\."), text)
        ):
            mark = mark or self.decimal
            text = re.sub(rf"[^-+\d{mark}]", "", text)
        elif (
            not self.decimal
            and self.layout.delimiter != ";"
            and re.fullmatch(_THOUSANDS % ",", text)
        ):
            self.doubt = self.doubt or (number, k, field)
        else:
            mark = "," if "," in text else "." if "." in text else None
        if not (found := _NUMBER.fullmatch(text.replace(",", "."))):
            problem = f"{field[:40]!r} is not a finite number" if field else "the value is missing"
            raise self.error(
                number, k, f"{problem}. Correct it, or start the line with # to skip it"
            )
        if mark and mark != (self.decimal or mark):
            raise self.error(
                number,
                k,
                f"{field!r} does not go with the decimal mark {self.decimal!r}. Use one mark, or "
                "pass decimal=",
            )
        self.decimal = self.decimal or mark
        if math.isinf(value := float(f"{found[1]}e{found[2] or found[3] or 0}")):
            raise self.error(number, k, f"{field!r} is too large for float64")
        return value

    def _slowly(self, lines: list[str], first: int) -> np.ndarray:
        rows, (delimiter, names, blank, _) = [], self.layout
        for number, line in enumerate(lines, first):
            if is_comment(line) or not (fields := split(line.strip("\ufeff\x1a"), delimiter)):
                continue
            if len(fields) > blank + len(names) or any(fields[:blank]):
                raise self.error(
                    number,
                    len(names),
                    f"there are more than the {len(names)} columns expected. Check the header and "
                    "the delimiter",
                )
            fields = fields[blank:] + [""] * (blank + len(names) - len(fields))
            rows.append([self._value(field, number, k) for k, field in enumerate(fields)])
        return np.array(rows).reshape(-1, len(names))

    def _quickly(self, lines: list[str]) -> np.ndarray | None:
        delimiter, names, blank, _ = self.layout
        ends = f"{delimiter or ''} \n"
        text = "\n".join(
            [line.rstrip(ends) for line in lines if line[:1] not in "#%" or not is_comment(line)]
        )
        if self.decimal == "," and ("." in text or delimiter == ","):
            return None
        if (
            (self.decimal is None and ("." in text or (delimiter != "," and "," in text)))
            or blank
            or not text.strip()
        ):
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

    def __call__(self, lines: list[str], first: int) -> np.ndarray:
        rows = self._quickly(lines)
        if rows is None and len(lines) > 200:  # so that one odd line slows only its neighbours
            return np.concatenate(
                [self(lines[i : i + 200], first + i) for i in range(0, len(lines), 200)]
            )
        return self._slowly(lines, first) if rows is None else rows


def read(
    file: Path, start: bytes, decimal: str | None, encoding: str | None
) -> dict[str, np.ndarray]:
    chosen = encoding or _encoding(file, start)
    with file.open(encoding=chosen, errors="replace") as stream:
        lines = iter(lambda: stream.readline(_LONGEST_LINE), "")
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        if any(len(line) == _LONGEST_LINE for line in sample):
            raise ValueError(
                f"{file} has a line of over {_LONGEST_LINE:,} characters; save it as columns"
            )
        layout = detect([line.rstrip("\n\x1a") for line in sample], decimal, str(file))
        rows, number, parts = _Rows(file, layout, decimal), layout.first + 1, []
        rest = itertools.chain(sample[layout.first :], stream)
        while chunk := list(itertools.islice(rest, _CHUNK_LINES)):
            parts.append(rows(chunk, number))
            number += len(chunk)
    if rows.doubt and rows.decimal != ",":
        line, k, field = rows.doubt
        raise rows.error(
            line,
            k,
            f'the comma in {field!r} may mark decimals or thousands. Pass decimal="," or "."',
        )
    odd = [
        name
        for name in layout.names
        if "\ufffd" in name or (chosen == "cp1252" and not name.isascii())
    ]
    if odd and not encoding:
        warnings.warn(
            f"{file} is not UTF-8. If the name {odd[0]!r} looks wrong, pass encoding=.",
            stacklevel=3,
        )
    return {
        name: np.concatenate([part[:, k] for part in parts]) for k, name in enumerate(layout.names)
    }

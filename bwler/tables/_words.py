"""Finds the columns of words in the first lines of a text file, such as labels, dates and notes."""

import re
from collections import Counter
from typing import NamedTuple

from bwler.tables._fields import DELIMITERS, NUMERIC, is_comment, is_data, is_word, split

# One number and no more, which tells the right delimiter from one that leaves several together.
_ONE_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD]?[-+−]?\d+)?")


class Worded(NamedTuple):
    delimiter: str | None
    lines: list[str]  # with a 0 for each entry in a column of words


def _places(table: list[list[str]]) -> Counter[int]:
    """How many numbers each column has."""
    return Counter(
        k for row in table for k, field in enumerate(row) if _ONE_NUMBER.fullmatch(field)
    )


def _entries(row: list[str], columns: list[int]) -> list[str]:
    """Picks some columns of a row, which is empty beyond its end."""
    return [row[k] if k < len(row) else "" for k in columns]


def _last_header(table: list[list[str]], entries: list[list[str]], clean: list[int]) -> int | None:
    """Finds the last row of names above the first `clean` row whose `entries` are all numbers."""
    full = next((i for i in clean if all(map(NUMERIC.fullmatch, entries[i]))), len(table))
    headers = (
        i
        for i in range(full)
        if any(map(is_word, entries[i])) and not any(map(NUMERIC.fullmatch, table[i]))
    )
    return max(headers, default=None)


def _body(table: list[list[str]], places: Counter[int]) -> list[int]:
    """Lists the rows below the header that have no word in the columns of numbers."""
    numeric = [k for k, count in places.items() if 2 * count >= max(places.values())]
    entries = [_entries(row, numeric) for row in table]
    clean = [i for i, row in enumerate(table) if row and not any(map(is_word, entries[i]))]
    if (header := _last_header(table, entries, clean)) is not None:
        return [i for i in clean if i > header and "".join(table[i]).strip("-")]
    body = [i for i in clean if any(entries[i])]
    return body if len(body) > 1 else []  # one such line is a title


def _best_split(lines: list[str]) -> tuple[str | None, list[list[str]], Counter[int]]:
    """Returns the delimiter that shows the most numbers, its table, and their count by column."""
    tables = {
        mark: [[] if is_comment(line) else split(line, mark, has_words=True) for line in lines]
        for mark in DELIMITERS
    }
    counts = {mark: _places(table) for mark, table in tables.items()}
    delimiter: str | None = max(filter(None, DELIMITERS), key=lambda mark: counts[mark].total())
    # Words have spaces in them, so white space is believed last. Only a comma can mislead, as a
    # decimal mark, and then it is not in the header.
    is_named = any(len(row) > 1 and not _places([row]) for row in tables[delimiter])
    may_mislead = not counts[delimiter] or (delimiter == "," and not is_named)
    if may_mislead and counts[None].total() > counts[delimiter].total():
        delimiter = None
    return delimiter, tables[delimiter], counts[delimiter]


def without_words(lines: list[str]) -> Worded | None:
    """Puts zeros in the columns of words, or returns None if there is no such column."""
    delimiter, table, places = _best_split(lines)
    if not places:
        return None
    body = _body(table, places)
    worded = [i for i in body if not any(is_data(split(lines[i], mark)) for mark in DELIMITERS)]
    words = {k for i in worded for k, field in enumerate(table[i]) if is_word(field)}
    if not words:
        return None
    lines = list(lines)
    for i in body:
        row = table[i] + [""] * (max(words) + 1 - len(table[i]))
        lines[i] = (delimiter or " ").join(
            "0" if k in words else f'"{field}"' for k, field in enumerate(row)
        )
    return Worded(delimiter, lines)

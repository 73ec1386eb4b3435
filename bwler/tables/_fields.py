"""The fields of a line of text, and what kind each is."""

import csv
import re

# In the order in which they are believed. None is any white space.
DELIMITERS = (";", "|", "\t", ",", None)
# Loose on purpose: whatever was meant as a number makes a line data, and is then checked strictly.
NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'\s]*([eEdD]?[-+−]?\d+)?")
GAP = re.compile(r"(?i)|[-+]?nan|n/?a|null|none|-+|\?|#(n/a|[a-z/0]+[!?])")
COMMENT = re.compile(r"(?!(?i:#n/a|#[a-z/0]+[!?]))(#|%|!|//)+")
_INFINITE = re.compile(r"(?i)[-+]?inf(inity)?")

GAP_REMEDY = 'Fill it in, or pass missing="nan" to keep the gaps as NaN'


def is_comment(line: str) -> bool:
    return COMMENT.match(line.lstrip('" \t')) is not None


def split(line: str, delimiter: str | None, has_words: bool = False) -> list[str]:
    """The fields, without their quotes, a comment after them, or empty ones at the end.

    Among columns of words, a sign such as % starts no comment.
    """
    if not (has_words and delimiter):
        line = re.sub(r"\s[#%!]\s.*", "", line)
    if delimiter is None:
        fields = re.findall(r'"[^"]*"|\S+', line)
    else:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_word(field: str) -> bool:
    return not any(kind.fullmatch(field) for kind in (NUMERIC, GAP, _INFINITE))


def is_data(fields: list[str]) -> bool:
    return not any(map(is_word, fields)) and any(field.strip("-") for field in fields)

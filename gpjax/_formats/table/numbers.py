"""A table of plain numbers under any headings, written in any of the ways that a model's may be."""

import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from gpjax._formats.notes import located, warn_of
from gpjax._formats.sources import load
from gpjax._formats.table.cells import Notation, is_numeric
from gpjax._formats.table.markup import plain_lines
from gpjax._formats.table.text import _DELIMITERS, _records, decode

# The rows that tell the delimiter, and how numbers are written.
_SAMPLE = 200


class NumberTable(NamedTuple):
    headings: list[str]  # empty if the file has none
    values: np.ndarray  # [rows, columns]


def read_numbers(path: str) -> NumberTable:
    """Titles above the headings are skipped, and so are comments."""
    data, notes = load(path).data, list[str]()
    with located(path):
        lines = plain_lines(re.split(r"\r{0,2}\n|\r", decode(data, notes)))
        delimiter = next((x for x in _DELIMITERS if _parts_numbers(lines, x)), None)
        if delimiter is None:
            raise ValueError("no row is two or more numbers")
        records = list(_records(lines, 0, delimiter))
        first = next(i for i, x in enumerate(records) if not x.comment and _are_numbers(x.cells))
        headings = _trimmed(records[first - 1].cells) if first else []
        if headings and records[first - 1].comment:
            headings = [x for x in (headings[0].lstrip("#/ "), *headings[1:]) if x]
        rows = {x.number: _trimmed(x.cells) for x in records[first:] if not x.comment}
        sample = itertools.chain(*itertools.islice(rows.values(), _SAMPLE))
        notation, width = Notation(sample, delimiter), len(next(iter(rows.values())))
        values = [_row(number, cells, width, notation) for number, cells in rows.items()]
    warn_of(path, notes)
    return NumberTable(headings, np.array(values))


def _trimmed(cells: list[str]) -> list[str]:
    """A spreadsheet may end its rows with empty cells."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _are_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(is_numeric, filled))


def _parts_numbers(lines: list[str], delimiter: str) -> bool:
    with contextlib.suppress(ValueError):
        records = itertools.islice(_records(lines, 0, delimiter), _SAMPLE)
        return any(_are_numbers(x.cells) for x in records if not x.comment)
    return False


def _row(number: int, cells: list[str], width: int, notation: Notation) -> list[float]:
    if len(cells) != width:
        raise ValueError(f"row {number} has {len(cells)} cells, and the first has {width}")
    # Most tables are written by a program, and may be long.
    if notation.decimal == {"."}:
        with contextlib.suppress(ValueError):
            if np.isfinite(row := list(map(float, cells))).all():
                return row
    try:
        parsed = list(map(notation.cell, cells))
    except ValueError as error:
        raise ValueError(f"row {number}: {error}") from None
    if any(cell.errors for cell in parsed):
        raise ValueError(f"row {number} has a value with an error; give plain numbers")
    return [cell.number.value for cell in parsed]

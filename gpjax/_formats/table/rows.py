"""From a table's rows to a model and its observed counts."""

import os
import re
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from gpjax._formats.table import text as formats
from gpjax._formats.table.cells import Notation, Number
from gpjax._formats.table.columns import BARE_ERRORS, COLUMNS, column_of, plain
from gpjax._model import checks
from gpjax._model.model import Model

MAX_BYTES = 4 * 2**20


def read_table(path: str | os.PathLike[str]) -> tuple[Model, np.ndarray | None]:
    """Read a CSV, TSV or JSON file of at most 4 MiB, with a row for each channel.

    The columns are `signal` and `background`, and optionally `name`, `background_sigma`,
    `signal_sigma` and `observed`. Without the last, the counts returned are None.

    >>> model, observed = gpjax.read_table("examples/tau_to_mu_gamma.csv")
    >>> model.names, observed
    (('BaBar', 'Belle'), array([ 2, 10]))
    """
    path = os.fspath(path)
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    notes: list[str] = []
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MiB")
        text = formats.decode(data, notes)
        is_json = re.match(r"\s*(\{|\[\s*[\[{])", text) or re.search(r'(?m)^\{\s*"', text)
        result = _read(
            formats.from_json(text) if is_json else formats.delimited(text, notes), notes
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", UserWarning, stacklevel=2)
    return result


def _places(sheet: formats.Sheet, notes: list[str]) -> dict[str, int]:
    """Where each known column stands."""
    places: dict[str, int] = {}
    for i, heading in enumerate(sheet.headings):
        column = column_of(heading)
        if column is None:
            if heading or (i == 0 and any(row[0] for row in sheet.rows.values())):
                notes.append(
                    f"the column {heading!r} is unknown and was ignored;"
                    f" known are {', '.join(COLUMNS)}"
                )
        elif plain(heading) in BARE_ERRORS and places.get("background") != i - 1:
            raise ValueError(
                f"column {heading!r}: whose error? Call it background_sigma or signal_sigma"
            )
        elif column not in places:
            places[column] = i
        elif column != "name":
            raise ValueError(
                f"the columns {sheet.headings[places[column]]!r} and {heading!r}"
                f" both mean {column}; keep one"
            )
    for column in ("signal", "background"):
        if column not in places:
            raise ValueError(f"there is no column {column!r}")
    return places


def _read(sheet: formats.Sheet, notes: list[str]) -> tuple[Model, np.ndarray | None]:
    if not sheet.rows:
        raise ValueError("the table has no channels; give a row for each")
    places = _places(sheet, notes)
    numeric = {i for column, i in places.items() if column != "name"}
    notation = Notation(
        (row[i] for row in sheet.rows.values() for i in numeric if i < len(row)), sheet.delimiter
    )
    found = defaultdict(list)
    for number, cells in sheet.rows.items():
        for column, value in _Row(sheet, places, notation, number, cells).read(notes).items():
            found[column].append(value)

    for column in ("signal_sigma", "background_sigma"):
        bare = [
            number for number, value in zip(sheet.rows, found[column], strict=True) if value is None
        ]
        if 0 < len(bare) < len(sheet.rows):
            notes.append(
                f"row {bare[0]} has no ± for {column}, as other rows do; it was read as ± 0"
            )
        found[column] = [value or 0.0 for value in found[column]]
    observed = found.pop("observed", None)
    arguments: dict[str, Any] = {"names": found.pop("name", None), **found}
    if sheet.prior is not None:
        arguments["prior"] = str(sheet.prior).strip().lower()
    return Model(**arguments), None if observed is None else np.array(observed, int)


class _Row:
    """One channel's cells. Every complaint names the row and the column."""

    def __init__(
        self,
        sheet: formats.Sheet,
        places: dict[str, int],
        notation: Notation,
        number: int,
        cells: list[str],
    ) -> None:
        self.notation, self.number = notation, number
        self.headings = {column: sheet.headings[i] for column, i in places.items()}
        self.texts = {column: cells[i] if i < len(cells) else "" for column, i in places.items()}
        for i, cell in enumerate(cells):
            if cell and i > 0 and not (i < len(sheet.headings) and sheet.headings[i]):
                raise ValueError(
                    f"row {number}, column {i + 1}: {cell!r:.40} has no heading; if a number or"
                    " a name holds the separator, put it in quotes"
                )

    def _complaint(self, column: str, problem: object) -> ValueError:
        return ValueError(f"row {self.number}, column {self.headings[column]!r}: {problem}")

    def _cell(self, column: str) -> tuple[Number, Number | None]:
        text = self.texts[column]
        if text and "%" in self.headings[column] and "%" not in text:
            text = f"({text})%"
        try:
            value, error = self.notation.cell(text)
        except ValueError as problem:
            raise self._complaint(column, problem) from None
        if value.percent and column in ("background", "observed"):
            raise self._complaint(column, f"{text!r} is a percentage; give a number of events")
        if error is not None and column not in ("signal", "background"):
            raise self._complaint(column, f"{text!r} cannot have an error; give one number")
        return value, error

    def read(self, notes: list[str]) -> dict[str, Any]:
        row: dict[str, Any] = {}
        if "name" in self.texts:
            row["name"] = self.texts["name"]
            if plain(row["name"]).rstrip(":") in ("total", "totals", "sum", "grandtotal"):
                raise self._complaint(
                    "name", "a row of totals would count twice; remove or rename it"
                )
        for column in ("signal", "background"):
            value, error = self._cell(column)
            sigma = f"{column}_sigma"
            if error is not None and self.texts.get(sigma):
                raise self._complaint(sigma, f"{self.headings[column]!r} has a ± already; keep one")
            if error is None and sigma in self.texts:
                error = self._cell(sigma)[0]
                if value.percent and error.percent:
                    notes.append(
                        f"the percentages in {self.headings[sigma]!r} were read as"
                        " relative to the signal, not as points"
                    )
            row[column] = value.value
            row[sigma] = error and error.value * (value.value if error.percent else 1)
        if "observed" in self.texts:
            row["observed"] = self._cell("observed")[0].value
            for fault in checks.count_faults(np.float64(row["observed"])):
                if fault.mask:
                    raise self._complaint(
                        "observed", f"{row['observed']:g} will not do: {fault.mend}"
                    )
        return row

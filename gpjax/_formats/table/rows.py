"""From a table's rows to a model and its observed counts."""

import math
import os
import re
from collections import defaultdict
from typing import Any

import numpy as np

from gpjax._formats.notes import located, warn_of
from gpjax._formats.table.cells import Cell, Error, Notation, Number, is_numeric, without_markup
from gpjax._formats.table.columns import meaning, plain
from gpjax._formats.table.layout import TableLayout, layout_of
from gpjax._formats.table.objects import JsonSettings, correlated, sheet_from_json
from gpjax._formats.table.text import Sheet, decode, sheet_from_text
from gpjax._model.checks import MAX_OBSERVED
from gpjax._model.model import Model, independent_model

MAX_BYTES = 4 * 2**20

_UNIT = re.compile(r"[(\[]?(events?|evts?|counts?|entries|%|percent|[-—]*)[)\]]?")
# The signal is per unit of s, whatever that is.
_SIGNAL_UNIT = re.compile(
    r"[(\[]?((events?)? ?(/|per )(unit )?(s|[fp]b)|[fp]b|a\.u\.|fraction)[)\]]?"
)
_TOTAL = re.compile("(grand)?(totals?|sum)(ofall)?(regions|channels|bins|srs?)?:?")
# A total error and its two parts are each rounded, often to two digits.
_ROUNDING = 0.1


def read_table(
    path: str | os.PathLike[str], *, signal: str | None = None
) -> tuple[Model, np.ndarray | None]:
    """Read a CSV, TSV, Markdown, LaTeX or JSON table of at most 4 MiB.

    Arguments:
        path: The file. Its columns are `signal` and `background`, and optionally `name`,
            `background_sigma`, `signal_sigma` and `observed`.
        signal: Which signal to take, where JSON holds several under their names.

    Returns:
        The model, and the observed counts, which are None without an `observed` column.

    >>> model, observed = gpjax.read_table("examples/tau_to_mu_gamma.csv")
    >>> model.names, observed
    (('BaBar', 'Belle'), array([ 2, 10]))
    """
    with open(path, "rb") as file:
        return table_from(file.read(MAX_BYTES + 1), os.fspath(path), signal=signal)


def table_from(
    data: bytes, path: str, prior: str | None = None, signal: str | None = None
) -> tuple[Model, np.ndarray | None]:
    """`read_table` for a file's bytes. `prior` overrides the file's own."""
    notes: list[str] = []
    with located(path):
        if len(data) > MAX_BYTES:
            raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MiB")
        text = decode(data, notes)
        if re.match(r"\s*(\{|\[\s*[\[{])", text) or re.search(r'(?m)^\{\s*"', text):
            sheet, settings = sheet_from_json(re.sub("(?m)^```.*", "", text), signal)
        elif signal is None:
            sheet, settings = sheet_from_text(text, notes), JsonSettings()
        else:
            raise ValueError(f"there is no signal {signal!r}; only JSON can name several")
        arguments = _columns(sheet, notes)
        observed = arguments.pop("observed", None)
        arguments |= correlated(settings, np.array(arguments["background_sigma"]))
        if prior is not None or settings.prior is not None:
            arguments["prior"] = str(settings.prior).strip().lower() if prior is None else prior
        model = independent_model(names=arguments.pop("name", None), **arguments)
    warn_of(path, notes)
    return model, None if observed is None else np.array(observed, int)


def _columns(sheet: Sheet, notes: list[str]) -> dict[str, Any]:
    sheet = _with_units_in_headings(sheet)
    if not sheet.rows:
        raise ValueError(f"the table has no channels; give a {sheet.row} for each")
    layout = layout_of(sheet, notes)
    numeric = [i for column, i in layout.values.items() if column != "name"]
    numeric += [i for places in layout.errors.values() for i in places]
    cells = (row[i] for row in sheet.rows.values() for i in numeric if i < len(row))
    notation = Notation(cells, sheet.delimiter)
    found = defaultdict(list)
    for number in sheet.rows:
        for column, value in _Row(sheet, layout, notation, number, notes).read().items():
            found[column].append(value)
    for column in ("signal_sigma", "background_sigma"):
        bare = [n for n, value in zip(sheet.rows, found[column], strict=True) if value is None]
        if 0 < len(bare) < len(sheet.rows):
            notes.append(
                f"{sheet.row} {bare[0]} has no ± for {column}, as other {sheet.row}s do;"
                " it was read as ± 0"
            )
        found[column] = [value or 0.0 for value in found[column]]
    return dict(found)


def _with_units_in_headings(sheet: Sheet) -> Sheet:
    """Take out a first row of units. Any unit but events and per cent is left to be refused."""
    number, cells = next(iter(sheet.rows.items()), (0, []))
    units = [without_markup(cell).casefold() for cell in cells]
    pairs = list(zip(sheet.headings, units, strict=False))
    numeric = [
        unit
        for text, unit in pairs
        if (column := meaning(text).column) not in (None, "name")
        and not (column in ("signal", "signal_sigma") and _SIGNAL_UNIT.fullmatch(unit))
    ]
    # A named channel whose numbers are all missing is not a row of units.
    says_so = re.search(r"[a-z%]", "".join(numeric)) or re.search(r"\[|\bunits?\b", " ".join(units))
    is_units = cells and all(map(_UNIT.fullmatch, numeric if says_so else units))
    if not is_units or any(map(is_numeric, cells)):
        return sheet
    headings = [text + " (%)" * bool(re.search("%|percent", unit)) for text, unit in pairs]
    rows = {n: row for n, row in sheet.rows.items() if n != number}
    return sheet._replace(headings=headings + sheet.headings[len(headings) :], rows=rows)


class _Row:
    """One channel's cells. Every error names the row and the column."""

    def __init__(
        self, sheet: Sheet, layout: TableLayout, notation: Notation, number: int, notes: list[str]
    ) -> None:
        self.sheet, self.layout, self.notation, self.notes = sheet, layout, notation, notes
        self.where = f"{sheet.row} {number}, {sheet.column}"
        self.cells = sheet.rows[number] + [""] * len(sheet.headings)
        for i in reversed(range(1, len(self.cells))):
            if not self.cells[i] or (i < len(sheet.headings) and sheet.headings[i]):
                continue
            # To line the signs up, a value and its error may share one heading.
            before, cell = map(without_markup, self.cells[i - 1 : i + 1])
            if not (before and (before.endswith("±") or cell.startswith("±"))):
                raise ValueError(
                    f"{self.where} {i + 1}: {self.cells[i]!r:.40} has no heading; if a number or"
                    " a name holds the separator, put it in quotes"
                )
            self.cells[i - 1] += f" {self.cells[i]}"

    def read(self) -> dict[str, Any]:
        row: dict[str, Any] = {}
        places = self.layout.values
        if _TOTAL.fullmatch(plain(self.cells[places.get("name", 0)])):
            problem = f"a {self.sheet.row} of totals would count twice; remove or rename it"
            raise self._bad_cell(places.get("name", 0), problem)
        if "name" in places:
            row["name"] = self.cells[places["name"]]
        for column in ("signal", "background"):
            row[column], row[f"{column}_sigma"] = self._yield(column)
        if "observed" in places:
            row["observed"] = self._count(places["observed"])
        return row

    def _bad_cell(self, at: int, problem: object) -> ValueError:
        return ValueError(f"{self.where} {self.sheet.headings[at]!r}: {problem}")

    def _cell(self, at: int, before: str = "") -> Cell:
        text = self.cells[at]
        try:
            return self.notation.cell(
                before + text, "%" in self.sheet.headings[at] and "%" not in text
            )
        except ValueError as problem:
            raise self._bad_cell(at, problem) from None

    def _count(self, at: int) -> float:
        (count, percent), errors = self._cell(at)
        problems = {
            "is a percentage; give a number of events": percent,
            "cannot have an error; give one number": errors,
            f"will not do: a count runs from 0 to {MAX_OBSERVED:,.0f}": not 0
            <= count
            <= MAX_OBSERVED,
            f"will not do: counts are whole numbers; leave the {self.sheet.column} out for the"
            " expected limit (expected_limit in Python)": count % 1,
        }
        for hint, wrong in problems.items():
            if wrong:
                raise self._bad_cell(at, f"{self.cells[at]!r} {hint}")
        return count

    def _yield(self, column: str) -> tuple[float, float | None]:
        """The value and its whole error, which is None if the row gives none."""
        at = self.layout.values[column]
        value, errors = self._cell(at)
        if value.percent and column == "background":
            raise self._bad_cell(at, f"{self.cells[at]!r} is a percentage; give a number of events")
        if value.value < 0:
            raise self._bad_cell(
                at,
                f"{self.cells[at]!r} must be finite and not negative; for a yield from weighted"
                " simulation, merge bins, or write 0 and keep the error",
            )
        places = self.layout.errors[column]
        if not errors:
            return value.value, self._from_columns(column, value, places) if places else None
        for other in places:
            if self.cells[other]:
                raise self._bad_cell(
                    other, f"{self.sheet.headings[at]!r} has a ± already; keep one"
                )
        return value.value, self._in_quadrature(column, value, errors)

    def _in_quadrature(self, column: str, value: Number, errors: list[Error]) -> float:
        sizes = [[abs(x.value) * (value.value if x.percent else 1) for x in e] for e in errors]
        if any(up != down for up, down in sizes):
            self.notes.append(f"the {column} has asymmetric errors; the larger side was taken")
        return math.hypot(*map(max, sizes))

    def _from_columns(self, column: str, value: Number, places: list[int]) -> float:
        parts: dict[str, list[Number]] = defaultdict(list)
        for at in places:
            parts[meaning(self.sheet.headings[at]).part].append(self._error(at, column, value))
        if any(len(parts[x.part]) == 1 and x.side for x in map(meaning, self._headings(places))):
            self.notes.append(
                f"an error of the {column} has one side only, which was used for both"
            )
        sizes = {
            part: self._in_quadrature(column, value, [Error(sides[0], sides[-1])])
            for part, sides in parts.items()
        }
        whole = sizes.pop("", None)
        total = math.hypot(*sizes.values())
        if (
            whole is not None
            and sizes
            and not (len(sizes) == 2 and math.isclose(whole, total, rel_tol=_ROUNDING))
        ):
            at = next(at for at in places if not meaning(self.sheet.headings[at]).part)
            raise self._bad_cell(
                at,
                f"this may be the total error or one more part beside {self._headings(places, at)};"
                " keep only the total, or only stat and syst",
            )
        return total if whole is None else whole

    def _headings(self, places: list[int], but: int | None = None) -> list[str]:
        return [self.sheet.headings[at] for at in places if at != but]

    def _error(self, at: int, column: str, value: Number) -> Number:
        """One cell from a column of errors."""
        text, heading = self.cells[at], meaning(self.sheet.headings[at])
        if re.match(r"±|[\^_]|[+-].*[0-9%] ?/? ?[+-]", without_markup(text)):
            zero, errors = self._cell(at, before="0 ")
            errors = [
                Error(*(Number(x.value, x.percent or zero.percent) for x in e)) for e in errors
            ]
            return Number(self._in_quadrature(column, value, errors))
        size, errors = self._cell(at)
        if errors:
            raise self._bad_cell(at, f"{text!r} cannot have an error; give one number")
        if size.value < 0 and not heading.side:
            raise self._bad_cell(at, f"{text!r} must be finite and not negative")
        signed = size.percent or without_markup(text)[0] in "+-"
        if heading.maybe_yield and not signed and size.value >= value.value > 0:
            raise self._bad_cell(
                at,
                f"{text!r} may be an error or the shifted {column}; give the error, and put 'err'"
                " in the heading",
            )
        if value.percent and size.percent:
            self.notes.append(
                f"the percentages in {self.sheet.headings[at]!r} were read as"
                " relative to the signal, not as points"
            )
        return size

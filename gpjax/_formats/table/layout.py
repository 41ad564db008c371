"""Which of a table's columns are read, and as what. No column of errors is ever left out."""

from typing import NamedTuple

from gpjax._formats.table.columns import COLUMNS, Heading, looks_like_an_error, meaning, plain
from gpjax._formats.table.text import Sheet

_ERRORS = ("error", "signal_sigma", "background_sigma")


class TableLayout(NamedTuple):
    values: dict[str, int]  # where name, signal, background and observed stand
    errors: dict[str, list[int]]  # where the errors of signal and background stand


def layout_of(sheet: Sheet, notes: list[str]) -> TableLayout:
    meanings = [meaning(heading) for heading in sheet.headings]
    filled = {i for row in sheet.rows.values() for i, cell in enumerate(row) if cell}
    for i, heading in enumerate(meanings):
        if heading.rank and i not in filled:
            meanings[i] = Heading(None)
    values = _values(sheet, meanings)
    errors = _errors(sheet, meanings, values)
    read = {*values.values(), *errors["signal"], *errors["background"]}
    for i, text in enumerate(sheet.headings):
        if i in read or (meanings[i].column == "name" and not meanings[i].rank):
            continue
        if i in filled and looks_like_an_error(text):
            raise ValueError(
                f"the {sheet.column} {text!r} looks like an error, and leaving it out would make"
                " the limit too strong; add it in quadrature to background_sigma or signal_sigma,"
                " as an absolute error, or remove it"
            )
        if column := meanings[i].column:
            kept = sheet.headings[values[column]]
            notes.append(f"the {sheet.column} {text!r} was ignored, and {kept!r} read as {column}")
        elif text or (i == 0 and i in filled):
            notes.append(
                f"the {sheet.column} {text!r} is unknown and was ignored;"
                f" known are {', '.join(COLUMNS)}"
            )
    return TableLayout(values, errors)


def _values(sheet: Sheet, meanings: list[Heading]) -> dict[str, int]:
    places: dict[str, int] = {}
    for i in sorted(range(len(meanings)), key=lambda i: meanings[i].rank):
        column = meanings[i].column
        if column is None or column in _ERRORS:
            continue
        first = places.setdefault(column, i)
        if first != i and column != "name" and meanings[first].rank == meanings[i].rank:
            raise _twice(sheet, first, i, column)
    for column in ("signal", "background"):
        if column not in places:
            raise ValueError(f"there is no {sheet.column} {column!r}")
    # Papers leave the corner empty above the names, and data frames above their row numbers.
    if not sheet.headings[0] and all(
        row[0] and not row[0].isdigit() for row in sheet.rows.values()
    ):
        places.setdefault("name", 0)
    return places


def _errors(sheet: Sheet, meanings: list[Heading], values: dict[str, int]) -> dict[str, list[int]]:
    errors: dict[str, list[int]] = {"signal": [], "background": []}
    followed = {values[column]: column for column in errors}
    owner = None
    for i, heading in enumerate(meanings):
        if heading.column not in _ERRORS:
            owner = followed.get(i)
            continue
        named = None if heading.column == "error" else heading.column.removesuffix("_sigma")
        # A lone error after the signal may be the background's, out of place.
        after = meanings[values["background"] + 1 :][:1]
        unclear = owner == "signal" and [x.column for x in after] != ["error"]
        if named is None and (owner is None or unclear):
            raise ValueError(
                f"{sheet.column} {sheet.headings[i]!r}: whose error? Put it next to the background,"
                f" or call it bkg_{plain(sheet.headings[i])} or signal_{plain(sheet.headings[i])}"
            )
        whose = named or str(owner)
        for other in errors[whose]:
            sides = {heading.side, meanings[other].side}
            if meanings[other].part == heading.part and sides != {"up", "down"}:
                raise _twice(sheet, other, i, f"{whose}_sigma")
        errors[whose].append(i)
        owner = owner if whose == owner else None
    return errors


def _twice(sheet: Sheet, first: int, second: int, column: str) -> ValueError:
    both = f"{sheet.headings[first]!r} and {sheet.headings[second]!r}"
    return ValueError(f"the {sheet.column}s {both} both mean {column}; keep one")

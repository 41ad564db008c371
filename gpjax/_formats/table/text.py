"""From a file's bytes to headings and rows of text."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from gpjax._formats.table.cells import is_numeric, tidy
from gpjax._formats.table.columns import Heading, column_of, meaning
from gpjax._formats.table.markup import plain_lines
from gpjax._model.checks import MAX_CHANNELS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAP = "  "  # Two spaces or more, between cells that may hold single ones.
_DELIMITERS = (*"\t;,|│ ", _GAP)
_REQUIRED = {"signal", "background"}
_COMMENT = re.compile(r"\s*(#|//)")
_LINES_ABOVE_HEADER = 1000
_LONGEST_HEADER = 4000
_LINES_IN_HEADER = 20

_SYMBOL = (
    "(?:var)?(?i:alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|omicron"
    "|pi|rho|sigma|tau|upsilon|phi|chi|psi|omega)|ell|bar|tilde|hat|vec|slash|sqrt|frac|splitline"
    "|it|bf|font|color|scale|geq|leq|neq|pm|mp|sum|approx|times|rightarrow|left|LT|GT"
)
# #mu#mu, #tau_{h} and #mue are names in ROOT's TeX, but #muon is a row that was commented out.
_ROOT_NAME = re.compile(rf"\s*#(?:{_SYMBOL})+(?:[ehlbjq]{{1,3}}|had|lep|jets?)?(?![a-z])")


class Sheet(NamedTuple):
    headings: list[str]
    rows: dict[int, list[str]]  # a channel each, by its number in the file
    delimiter: str = ","
    # What the file calls a channel and a heading. It may have its channels as columns.
    row: str = "row"
    column: str = "column"


class _Record(NamedTuple):
    number: int
    cells: list[str]
    comment: bool


def decode(data: bytes, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    # UTF-16 without a mark: the high byte of every digit is zero.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(data) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(
                f"the file is not text, or is broken {encoding}; save it as CSV"
            ) from None
        # Numbers and ± are the same in the usual code pages, so only names are at risk.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        if re.search(r"[^\x00-\x7f±\xa0]", text):
            notes.append(
                "the file is not UTF-8 and was read as Windows-1252, so names may be garbled"
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("the file is not text; save a workbook or an archive as CSV, TSV or JSON")
    return text


def check_size(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise ValueError(f"the table has more than the limit of {MAX_CHANNELS:,} channels")


def sheet_from_text(text: str, notes: list[str]) -> Sheet:
    lines = plain_lines(re.split(r"\r{0,2}\n|\r", text))
    hints: list[str] = []
    for commented in (False, True):
        if header := _find_header(lines, commented, hints):
            return _channels_as_rows(lines, *header, notes)
        if not commented and (sheet := _channels_as_columns(lines, notes)):
            return sheet
    raise ValueError(
        f"{''.join(hints[:1])}a header row must name the columns 'signal' and 'background'"
    )


def _split(lines: list[str], at: int, delimiter: str) -> tuple[list[str], int]:
    """The cells that start on line `at`, and the line after them: a quoted cell may go on."""
    if delimiter == _GAP:
        return re.split(r"\s{2,}|\t", re.sub(r"\s*(±|\+/-)\s*", "±", lines[at].strip())), at + 1

    def source() -> Iterator[str]:
        for i in range(at, len(lines)):
            yield (tidy(lines[i]) if delimiter == " " else lines[i]) + "\n"

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), at + reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {at + 1}: {error}") from None


def _records(lines: list[str], at: int, delimiter: str) -> Iterator[_Record]:
    """The rows from line `at` on that are not empty."""
    while at < len(lines):
        comment = bool(_COMMENT.match(lines[at]))
        if comment:
            cells, after = _split([lines[at][:_LONGEST_HEADER]], 0, delimiter)[0], at + 1
        else:
            cells, after = _split(lines, at, delimiter)
        for line in (line for cell in cells if "\n" in cell for line in cell.split("\n")):
            if sum(map(is_numeric, line.split(delimiter))) >= len(_REQUIRED):
                raise ValueError(f"row {at + 1}: a quotation mark is never closed")
        if any(cells := [tidy(cell) for cell in cells]):
            yield _Record(at + 1, cells, comment)
        at = after


def _headings(lines: list[str], at: int, delimiter: str) -> tuple[list[str], int]:
    """Line `at` as headings, and the next line. Single spaces must part known words only."""
    near = [line[:_LONGEST_HEADER] for line in lines[at : at + _LINES_IN_HEADER]]
    near[0] = near[0].lstrip(" #/") if _COMMENT.match(near[0]) else near[0]
    cells, length = _split(near, 0, delimiter)
    headings = [tidy(cell) for cell in cells]
    if delimiter == " ":
        wide = [column_of(tidy(cell)) for cell in _split(near, 0, _GAP)[0]]
        columns = [column_of(heading) for heading in headings]
        in_phrases = set(wide) >= _REQUIRED and len(wide) < len(columns)
        repeats = any(columns.count(column) > 1 for column in (*_REQUIRED, "observed"))
        if None in columns or (in_phrases and (repeats or None not in wide)):
            headings = []
    return headings, at + length


def _find_header(
    lines: list[str], commented: bool, hints: list[str]
) -> tuple[int, str, list[str]] | None:
    """The first line that names the required columns and has numbers under it, as titles do not."""
    first = None
    for at, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        if bool(_COMMENT.match(line)) != commented or not 0 < len(line) <= _LONGEST_HEADER:
            continue
        for delimiter in _DELIMITERS:
            headings, after = _headings(lines, at, delimiter)
            missing = _REQUIRED - set(map(column_of, headings))
            if len(missing) == 1 and len(headings) > 1:
                hints.append(f"row {at + 1} has no column {missing.pop()!r}; ")
            elif not missing:
                first = first or (after, delimiter, headings)
                if _has_numbers(lines, after, delimiter):
                    return after, delimiter, headings
    return first


def _has_numbers(lines: list[str], at: int, delimiter: str) -> bool:
    """Whether numbers come before another header does, with at most a row of units between."""
    rows = (record for record in _records(lines, at, delimiter) if not record.comment)
    for row in itertools.islice(rows, 2):
        others = (_headings(lines, row.number - 1, other)[0] for other in _DELIMITERS)
        if any(set(map(column_of, headings)) >= _REQUIRED for headings in others):
            return False
        if any(map(is_numeric, row.cells)):
            return True
    return False


def _channels_as_rows(
    lines: list[str], start: int, delimiter: str, headings: list[str], notes: list[str]
) -> Sheet:
    columns = [column_of(heading) for heading in headings]
    rows = {}
    for number, cells, comment in _records(lines, start, delimiter):
        if delimiter == " ":
            cells = _with_errors_joined(cells, signed=False)
            cells = _with_errors_joined(cells, signed=len(cells) > len(headings))
            aligned = [tidy(cell) for cell in _split(lines, number - 1, _GAP)[0]]
            cells = aligned if len(cells) > len(aligned) == len(headings) else cells
        if comment and _is_left_out(number, cells, headings, notes):
            continue
        if set(map(column_of, cells)) >= _REQUIRED and not any(map(is_numeric, cells)):
            raise ValueError(f"row {number} is a second header; keep one table in the file")
        # A remark may follow the last column's number.
        last = len(headings) - 1
        if len(cells) > last and columns[last] not in ("name", None) and "#" in cells[last]:
            kept, *remark = re.split("#(?!pm)", cells[last], maxsplit=1)
            cells = [*cells[:last], kept.strip()] if remark else cells
        rows[number] = cells
        check_size(len(rows))
    return Sheet(headings, rows, delimiter)


def _with_errors_joined(words: list[str], signed: bool) -> list[str]:
    """Cells from words. A number with a sign may have a column of its own, unless `signed`."""
    cells: list[str] = []
    for word in words:
        joins = re.match(r"±|\+/?-|\\pm|\(?(stat|syst?)\.?\)?$", word)
        joins = joins or (re.match("[+-][0-9.]", word) if signed else None)
        if cells and (joins or re.search(r"(±|\+/?-|\\pm)$", cells[-1])):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _is_left_out(number: int, cells: list[str], headings: list[str], notes: list[str]) -> bool:
    """Whether a row that starts like a comment is one. A channel must not vanish unnoticed."""
    columns = [column_of(heading) for heading in headings]
    required = zip([cells[0].lstrip("#/ "), *cells[1:]], columns, strict=False)
    numbers = sum(is_numeric(cell) for cell, column in required if column in _REQUIRED)
    if numbers < (1 if len(cells) == len(columns) else len(_REQUIRED)):
        return True
    if columns[0] in ("name", None) and _ROOT_NAME.match(cells[0]):
        return False
    numbered = re.match("#[0-9]", cells[0]) and is_numeric(cells[1])
    if numbered and meaning(headings[0]) == Heading("name"):
        raise ValueError(
            f"row {number}, column 1: {cells[0]!r} may be a name or a comment;"
            " quote the name, or put a space after #"
        )
    notes.append(f"row {number} looks like a channel, but is a comment and was left out")
    return True


def _channels_as_columns(lines: list[str], notes: list[str]) -> Sheet | None:
    """The table turned over, if its first column names the signal and the background."""
    for delimiter in (*_DELIMITERS[:-2], _GAP, " "):
        starts = [line[:_LONGEST_HEADER] for line in lines[:_LINES_ABOVE_HEADER]]
        firsts = (_split([line.lstrip("|│")], 0, delimiter)[0] for line in starts)
        if {column_of(tidy(cells[0])) for cells in firsts if len(cells) > 1} >= _REQUIRED:
            break
    else:
        return None
    rows: list[list[str]] = []
    for number, cells, comment in _records([x.lstrip("|│") for x in lines], 0, delimiter):
        if comment and not _ROOT_NAME.match(cells[0]):
            if any(map(is_numeric, cells[1:])):
                notes.append(f"row {number} looks like yields, but is a comment and was left out")
        # Captions and footnotes have one cell.
        elif any(cells[1:]) or (column_of(cells[0]) and rows):
            rows.append(_with_errors_joined(cells, signed=True) if delimiter == " " else cells)
    rows = _from_the_names_on(rows)
    width = max(map(len, rows))
    if len(rows) * width > 100 * MAX_CHANNELS:
        raise ValueError("the table has too many rows for one with its channels as columns")
    headings, *turned = map(list, itertools.zip_longest(*rows, fillvalue=""))
    channels = {i: cells for i, cells in enumerate(turned, 2) if any(cells)}
    check_size(len(channels))
    return Sheet(headings, channels, delimiter, row="column", column="row")


def _from_the_names_on(rows: list[list[str]]) -> list[list[str]]:
    """Drop the titles, and label the row of names, whatever its corner cell holds."""
    top = next((i for i, row in enumerate(rows) if column_of(row[0]) not in (None, "name")), 0)
    width = len(rows[top])
    for i in reversed(range(top)):
        label, *cells = rows[i]
        if column_of(label) == "name" or not label:
            return [["name", *cells], *rows[i + 1 :]]
        if not any(map(is_numeric, cells)):
            # Spaces cannot show an empty corner.
            names = rows[i] if len(rows[i]) == width - 1 else cells
            return [["name", *names]] * (len(names) >= width - 1) + rows[i + 1 :]
    return rows

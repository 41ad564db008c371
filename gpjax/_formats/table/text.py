"""From a file's bytes to headings and rows of text, for delimited tables and for JSON."""

import codecs
import csv
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpjax._formats.table.cells import tidy
from gpjax._formats.table.columns import column_of
from gpjax._model.checks import MAX_CHANNELS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,| "
_COMMENT = re.compile(r"\s*(#|//)")
_LINES_ABOVE_HEADER = 1000
_LONGEST_HEADER = 4000


class Sheet(NamedTuple):
    headings: list[str]
    rows: dict[int, list[str]]  # by line number, or by position in JSON's lists
    delimiter: str
    prior: Any = None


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


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names both required columns, or failing that, such a comment."""
    closest = ""
    for commented in (False, True):
        for index, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
            if bool(_COMMENT.match(line)) != commented or len(line) > _LONGEST_HEADER:
                continue
            for delimiter in _DELIMITERS:
                headings = [
                    tidy(x) for x in _split(line.lstrip(" #/") if commented else line, delimiter)
                ]
                columns = list(map(column_of, headings))
                missing = {"signal", "background"} - set(columns)
                # A title may mention signal and background too, among other words.
                prose = delimiter == " " and None in columns
                if not missing and not prose and not _is_title(lines, index):
                    return index, delimiter, headings
                if len(missing) == 1 and not prose:
                    closest = closest or f"row {index + 1} has no column {missing.pop()!r}; "
    raise ValueError(f"{closest}a header row must name the columns 'signal' and 'background'")


def _is_title(lines: list[str], index: int) -> bool:
    """Whether the next line with content is a header too."""
    content = (x for x in lines[index + 1 : index + 20] if x.strip(_DELIMITERS + '"'))
    line = next((x[:_LONGEST_HEADER] for x in content if not _COMMENT.match(x)), "")
    return any(
        {"signal", "background"} <= set(map(column_of, _split(line, d))) for d in _DELIMITERS
    )


def delimited(text: str, notes: list[str]) -> Sheet:
    lines = re.split(r"\r{0,2}\n|\r", text)
    top, delimiter, headings = _find_header(lines)

    def body() -> Iterator[str]:
        for number, line in enumerate(lines[top + 1 :], top + 2):
            if _COMMENT.match(line):
                _check_comment(_split(line, delimiter), headings, number, notes)
                line = ""
            if delimiter == " ":
                line = re.sub(r" ?(±|\+/?-) ?", "±", tidy(line))
            yield line + "\n"

    reader = csv.reader(body(), delimiter=delimiter, skipinitialspace=True)
    rows, number = {}, top + 2
    try:
        for cells in reader:
            if any("\n" in cell and delimiter in cell for cell in cells):
                raise ValueError(f"row {number}: a quotation mark is never closed")
            if any(cells := [tidy(cell) for cell in cells]):
                rows[number] = _without_remark(cells, headings)
            _check_size(len(rows))
            number = top + 2 + reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None
    return Sheet(headings, rows, delimiter)


def _check_size(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise ValueError(f"the table has more than the limit of {MAX_CHANNELS:,} channels")


def _check_comment(cells: list[str], headings: list[str], number: int, notes: list[str]) -> None:
    """A channel must not vanish unnoticed because its name starts with #."""
    if len(cells) != len(headings) or not re.match(r"\s*[0-9.]", cells[1]):
        return
    if column_of(headings[0]) == "name" and re.match(r"\s*#[0-9]", cells[0]):
        raise ValueError(
            f"row {number}, column {headings[0]!r}: {cells[0]!r} may be a name or a comment;"
            " quote the name, or put a space after #"
        )
    notes.append(f"row {number} looks like a channel, but is a comment and was left out")


def _without_remark(cells: list[str], headings: list[str]) -> list[str]:
    """Drop a # remark that follows the last column's number."""
    last = len(headings) - 1
    if len(cells) > last and column_of(headings[last]) not in ("name", None) and "#" in cells[last]:
        return [*cells[:last], cells[last].split("#")[0].strip()]
    return cells


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise ValueError(f"the key {key!r} stands twice; keep one")
        seen[key] = value
    return seen


def from_json(text: str) -> Sheet:
    try:
        content = json.loads(text, object_pairs_hook=_no_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: bad JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(content, dict):
        raise ValueError("JSON must be one object, with lists under 'signal' and 'background'")
    prior = next(
        (content.pop(key) for key in list(content) if tidy(key).casefold() == "prior"), None
    )
    content = {
        k: v
        for k, v in content.items()
        if v is not None or column_of(k) not in ("observed", "name")
    }
    lengths = {k: len(v) for k, v in content.items() if isinstance(v, list) and column_of(k)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{key!r} has {length}" for key, length in lengths.items())
        raise ValueError(f"the lists differ in length ({listed}); give one entry per channel")
    size = max(lengths.values(), default=1)
    if size > 1 and any(
        column_of(key) in ("observed", "name") and key not in lengths for key in content
    ):
        raise ValueError("'observed' and 'names' must be lists, with one entry per channel")
    _check_size(size)
    if len(content) > 100:
        raise ValueError("the JSON has over 100 keys; give a list for each column")

    def cell(key: str, i: int) -> str:
        value = content[key][i] if key in lengths else content[key] if column_of(key) else None
        return "" if value is None else tidy(value if isinstance(value, str) else repr(value))

    return Sheet(
        list(content), {i + 1: [cell(key, i) for key in content] for i in range(size)}, ",", prior
    )

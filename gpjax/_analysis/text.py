"""Plain text: tables, labelled lines, counts and messages."""

import textwrap
from collections.abc import Iterable, Sequence

from gpjax._model.names import abridged as abridged
from gpjax._notices import Failed, Refusal

WIDTH, _LABEL_WIDTH = 100, 19


def printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def one_line(message: object, flags: bool = True) -> str:
    """An error or a warning, with any advice as the command's `flags`, or else as Python."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    elif isinstance(message, Refusal) and flags and message.flags:
        message = f"{message.reason}; {message.flags}"
    elif isinstance(message, Failed):
        advice = (flags and message.flags) or message.remedy
        message = f"{message.status}: {message.cause}" + (advice and f"; {advice}")
    return printable(" ".join(str(message).split()))


def table(rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, and columns of numbers flush right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    )


def labelled(lines: Iterable[tuple[str, str]]) -> str:
    """Each text beside its label, wrapped between words only, as a name must stay whole."""
    return "\n".join(
        textwrap.fill(
            printable(text),
            WIDTH,
            initial_indent=f"{printable(label):<{_LABEL_WIDTH - 1}} ",
            subsequent_indent=" " * _LABEL_WIDTH,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in lines
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(cl: float) -> str:
    return f"{100 * cl:.10g}%"

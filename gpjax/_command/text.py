"""Plain text for the terminal: tables, labelled lines and counts."""

import textwrap
from collections.abc import Iterable, Sequence

from gpjax._command.terminal import printable

WIDTH, _LABEL_WIDTH = 100, 19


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

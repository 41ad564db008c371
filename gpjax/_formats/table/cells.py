"""Numbers as people type them: decimal commas, grouped digits, percentages and ± errors."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

_PLUS_MINUS = re.compile(r"±|\+ ?/? ?-|\\pm")
_NUMBER = re.compile(r"([+-]?)([0-9.,' ]*[0-9][.,]?)(?: ?(?:[eE]|[x×*·] ?10\^)([+-]?[0-9]{1,3}))?")
_DECIMAL = re.compile(r"[0-9]*([.,])[0-9]*")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")
# 1,234 is a thousand and more in one country, and just over one in the next.
_EITHER = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_LONGEST = 200


class Number(NamedTuple):
    """A percentage has been divided by 100 already."""

    value: float
    percent: bool = False


def tidy(text: str) -> str:
    """Single ordinary spaces, an ordinary minus, and no invisible marks."""
    return " ".join(re.sub("[\u200b\u200e\u200f\ufeff]", "", text).replace("−", "-").split())


class Notation:
    """How one file writes its numbers. Its clear cells settle those that could go either way."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self.decimal: set[str] = set()
        self.grouping: set[str] = set()
        for cell in cells:
            for digits in re.findall(r"[0-9.,]+", cell[:_LONGEST]):
                if _EITHER.fullmatch(digits):
                    continue
                if match := _DECIMAL.fullmatch(digits):
                    self.decimal.add(match[1])
                elif match := _GROUPED.fullmatch(digits):
                    self.grouping.add(match[2])
        # Only semicolons hint at a country where the point groups thousands.
        if not self.decimal and delimiter != ";":
            self.decimal.add(".")

    def cell(self, text: str) -> tuple[Number, Number | None]:
        """A cell's value, and its error if it has one."""
        if not text:
            raise ValueError("the cell is empty; write 0 if zero is meant")
        if len(text) > _LONGEST:
            raise ValueError("the cell is too long for a number")
        both = re.fullmatch(r"\((.*)\) ?%", text)
        parts = _PLUS_MINUS.split(both[1] if both else text)
        if len(parts) > 2:
            raise ValueError(f"{text!r} has several errors; add them in quadrature")
        value, *error = (self._number(part.strip() + "%" * bool(both), text) for part in parts)
        if both and error:
            return value, Number(error[0].value)
        if error and value.percent:
            raise ValueError(
                f"the error in {text!r} may be absolute or relative; write (3.4 ± 0.2)% for the"
                " first, or 0.034 ± 6% for the second"
            )
        return value, error[0] if error else None

    def _number(self, part: str, text: str) -> Number:
        percent = part.endswith("%")
        match = _NUMBER.fullmatch(part.removesuffix("%").strip().replace("’", "'"))
        digits = self._plain(match[2], bool(match[3])) if match else None
        if match is None or digits is None:
            raise ValueError(f"{text!r} is not a number; write one such as 6.7 or 6.7 ± 2.0")
        # Decimal arithmetic makes 3.4% the very same float as 0.034.
        value = float(Decimal(f"{match[1]}{digits}e{int(match[3] or 0) - 2 * percent}"))
        if not 0 <= value < float("inf"):
            raise ValueError(f"{text!r} must be finite and not negative")
        return Number(value, percent)

    def _plain(self, digits: str, has_exponent: bool) -> str | None:
        """The digits with no grouping, and a point for the decimal mark."""
        if (match := _EITHER.fullmatch(digits)) and not has_exponent:
            mark = match[1]
            if (mark in self.decimal) == (mark in self.grouping):
                raise ValueError(
                    f"{digits!r} may mean {digits.replace(mark, '')} or"
                    f" {digits.replace(mark, '.')}0; write one of those"
                )
            return digits.replace(mark, "." if mark in self.decimal else "")
        if digits.isdigit() or _DECIMAL.fullmatch(digits):
            return digits.replace(",", ".")
        if match := _GROUPED.fullmatch(digits):
            return f"{match[1].replace(match[2], '')}.{match[3] or ''}"
        return None

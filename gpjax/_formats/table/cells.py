"""Numbers as people type them: decimal commas, grouped digits, percentages, TeX and errors."""

import html
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

_DIGITS = r"[0-9.,' ]*[0-9][.,]?"
_POWER = r"(?: ?(?:[eE]|[x×*·] ?10\^)([+-]?[0-9]{1,3}))?"
_NUMBER = re.compile(rf"([+-]?)({_DIGITS}){_POWER} ?(%?)")
_SIZE = rf"{_DIGITS}{_POWER.replace('([', '(?:[')} ?%?"
# The name of an error's part. "(rel)" and "(percent)" are not names: they change the number.
_NAMED = r"[(\[](?!rel|per)[A-Za-z][A-Za-z .+⊕-]*[)\]]|(?:stat|sys|theo|lumi|exp|tot)[a-z]*\.?"
_LABEL = f"(?: ?_?(?:{_NAMED}))?"
_ERROR = re.compile(
    rf" ?(?:[±⊕] ?(?P<both>\+?{_SIZE})|(?P<open>\()?(?:"
    rf"\^?\+(?P<up>{_SIZE}) ?/? ?_?-(?P<down>{_SIZE})"
    rf"|_?-(?P<down2>{_SIZE}) ?/? ?\^?\+(?P<up2>{_SIZE})"
    rf")(?(open)\))){_LABEL}"
)
# 3.2(5) counts its error in units of the last digit.
_CONCISE = re.compile(rf"({_DIGITS})((?: ?\([0-9]+(?:[.,][0-9]+)?\){_LABEL})+)(.*)")
# A power of ten or a per cent sign for both the value and its errors.
_BRACKETED = re.compile(rf"\((.*)\){_POWER} ?(%?)")
_DECIMAL = re.compile(r"[0-9]*([.,])[0-9]*")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")
# 1,234 is a thousand and more in one country, and just over one in the next.
EITHER = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_LONGEST = 200

_MARKUP = {
    r"\\[hv]?phantom\{[^{}]*\}|\\(?:text|math)[a-z]*|\\(?:num|ensuremath|mbox|boldmath|bm|bf|rm|it)"
    r"(?![a-z])|\\left|\\right|\\!|\$|\\[()]|\*\*|`|</su[bp]>": "",
    r"\\[,;: ]|\\q?quad|\\thinspace|(?<=\S)~|<br ?/?>": " ",
    r"[\\#]pm(?![a-z])|\+ ?/? ?-": "±",
    r"\\times|\\cdot": "×",
    r"\\oplus": "⊕",
    r"\\%": "%",
    r"\\(?:var)?epsilon": "ε",
    "<sup>": "^",
    "<sub>": "_",
    "[–‒]": "-",
    "’": "'",
    r"(?<=[\^_]) ?\{ ?|[{}]": "",
}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")


class Number(NamedTuple):
    """A percentage has been divided by 100 already."""

    value: float
    percent: bool = False


class Error(NamedTuple):
    """One part of an uncertainty. A symmetric one has the same size on both sides."""

    up: Number
    down: Number


class Cell(NamedTuple):
    number: Number
    errors: list[Error]


def tidy(text: str) -> str:
    """Single ordinary spaces, an ordinary minus, and no invisible marks."""
    return " ".join(re.sub("[\u200b\u200e\u200f\ufeff]", "", text).replace("−", "-").split())


def without_markup(text: str) -> str:
    """What a reader would see of TeX, Markdown or HTML, with ± in one spelling."""
    if re.fullmatch(r"[\w. ]*", text, re.ASCII):
        return text
    text = tidy(html.unescape(text))
    for pattern, seen in _MARKUP.items():
        text = re.sub(pattern, seen, text)
    return tidy(re.sub("(?<=[x×*· ]10)[⁺⁻]?[⁰¹²³⁴-⁹]+", _as_power, text))


def _as_power(match: re.Match[str]) -> str:
    return "^" + match[0].translate(_RAISED)


def is_numeric(text: str) -> bool:
    """Whether a cell is meant as a number, be it a good one or not."""
    text = re.sub(_LABEL, "", without_markup(text[:_LONGEST]))
    return bool(re.fullmatch(r"[(<>±+. -]*[0-9][^A-DF-Za-df-wyz]*", text))


class Notation:
    """How one file writes its numbers. Its clear cells settle those that could go either way."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self.decimal: set[str] = set()
        self.grouping: set[str] = set()
        for cell in cells:
            for digits in re.findall(r"[0-9.,]*[0-9][.,]?", self._prepared(cell[:_LONGEST])):
                if EITHER.fullmatch(digits):
                    continue
                if match := _DECIMAL.fullmatch(digits):
                    self.decimal.add(match[1])
                elif match := _GROUPED.fullmatch(digits):
                    self.grouping.add(match[2])
        # Only semicolons hint at a country where the point groups thousands.
        if not self.decimal and delimiter != ";":
            self.decimal.add(".")

    @staticmethod
    def _prepared(text: str) -> str:
        """No markup, no brackets around ± and no comma between the two sides of an error."""
        text = re.sub(r"\((±[^()]*)\)", r"\1", without_markup(text))
        return re.sub("[,;] ?(?=[+-])", " ", text)

    def cell(self, text: str, percent: bool = False) -> Cell:
        """A value, of either sign, and its errors. With `percent`, all of them are percentages."""
        if not text:
            raise ValueError("the cell is empty; write 0 if zero is meant")
        if len(text) > _LONGEST:
            raise ValueError("the cell is too long for a number")
        rest, power = self._prepared(text), 0
        if re.match(r"[<≤≲]|\\l(e|t|ess)", rest):
            raise ValueError(
                f"{text!r} is only a bound; write the estimate and its error, such as 0 ± 0.1"
            )
        if concise := _CONCISE.fullmatch(rest):
            rest = self._spelt_out(*concise.groups())
        if (outer := _BRACKETED.fullmatch(rest)) and (outer[2] or outer[3]):
            rest, power, percent = outer[1].strip(), int(outer[2] or 0), percent or bool(outer[3])
        try:
            value, errors = self._parts(rest, power - 2 * percent)
        except LookupError:
            raise ValueError(
                f"{text!r} is not a number; write one such as 6.7, 6.7 ± 2.0 or 6.7 +2.0 -1.5"
            ) from None
        if (errors and value.percent) or (percent and "%" in rest):
            raise ValueError(
                f"the error in {text!r} may be absolute or relative; write (3.4 ± 0.2)% for the"
                " first, or 0.034 ± 6% for the second"
            )
        return Cell(Number(value.value, value.percent or percent), errors)

    def _spelt_out(self, digits: str, brackets: str, tail: str) -> str:
        """3.2(5)e3 as (3.2 ± 5e-1)e3."""
        places = len((self._plain(digits.strip(), bool(tail)) or "").partition(".")[2])
        sizes = re.findall(r"\(([0-9.,]+)\)", brackets)
        text = digits + "".join(f" ± {x}e-{places * x.isdigit()}" for x in sizes)
        return f"({text}){tail}" if tail else text

    def _parts(self, text: str, power: int) -> tuple[Number, list[Error]]:
        """Raises LookupError if the text is not a value with errors."""
        first = _NUMBER.match(text)
        if first is None:
            raise LookupError
        errors, at = [], first.end()
        while at < len(text):
            if not (match := _ERROR.match(text, at)):
                raise LookupError
            sides = (match["both"] or match[x] or match[x + "2"] for x in ("up", "down"))
            errors.append(Error(*(self._number(side.strip(), power) for side in sides)))
            at = match.end()
        return self._number(first[0], power), errors

    def _number(self, text: str, power: int) -> Number:
        match = _NUMBER.fullmatch(text)
        digits = self._plain(match[2].strip(), bool(match[3])) if match else None
        if match is None or digits is None:
            raise LookupError
        percent = bool(match[4])
        # Decimal arithmetic makes 3.4% the very same float as 0.034.
        power = int(match[3] or 0) + (-2 if percent else power)
        value = float(Decimal(f"{match[1]}{digits}e{power}"))
        if abs(value) == float("inf"):
            raise ValueError(f"{text!r} must be finite")
        return Number(value, percent)

    def _plain(self, digits: str, has_exponent: bool) -> str | None:
        """The digits with no grouping, and a point for the decimal mark."""
        if (match := EITHER.fullmatch(digits)) and not has_exponent:
            mark = match[1]
            if (mark in self.decimal) == (mark in self.grouping):
                raise ValueError(
                    f"{digits!r} may mean {digits.replace(mark, '')} or"
                    f" {digits.replace(mark, '.')}0; write one of those"
                )
            return digits.replace(mark, "." if mark in self.decimal else "")
        if re.fullmatch("[0-9]+", digits) or _DECIMAL.fullmatch(digits):
            return digits.replace(",", ".")
        if match := _GROUPED.fullmatch(digits):
            return f"{match[1].replace(match[2], '')}.{match[3] or ''}"
        return None

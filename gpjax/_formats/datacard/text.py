"""A card's lines, and the numbers and patterns in them. No text is ever evaluated."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from gpjax._model.names import abridged

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Squares and ratios of numbers under this stay finite.
_LARGEST = 1e100
# A regular expression can take a time exponential in its choices. A repeat counts as three.
_MOST_CHOICES = 14


class Line(NamedTuple):
    number: int
    words: list[str]

    def error(self, reason: str) -> ValueError:
        return ValueError(f"line {self.number}: {reason}")

    def brief(self) -> "Line":
        """The line without its words, of which there may be millions in a card."""
        return Line(self.number, [])

    def real(self, word: str, what: str) -> float:
        if not (is_number(word) and abs(float(word)) < _LARGEST):
            raise self.error(f"{what} is {word!r:.60}; give a number")
        return float(word)

    def whole(self, word: str, what: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,15}(\.0*)?", word):
            raise self.error(f"{what} is {word!r:.60}; give a whole number")
        return int(float(word))

    def bounds(self, words: Sequence[str], default: tuple[float, float]) -> tuple[float, float]:
        """The range, such as [0,5], that the words may start with. The rest is a description."""
        text = "".join(words)
        if not re.match(r"\[|\(?[+-]?[.0-9]", text):
            return default
        if not (ends := re.match(r"\[([^,]*),([^,]*?)\]", text)):
            raise self.error(f"{' '.join(words)!r:.60} is not a range; write it as [low,high]")
        low, high = (
            float(end) if re.fullmatch("[+-]?inf", end) else self.real(end, "an end of the range")
            for end in ends.groups()
        )
        if low > high:
            raise self.error(f"the range {ends[0]} runs backwards")
        return low, high

    def matches(self, pattern: str, names: Sequence[str], notes: list[str]) -> np.ndarray:
        """Which names a regular expression matches in full. `*` matches all."""
        if pattern == "*" or pattern in names and "." not in pattern:
            return np.array([pattern in ("*", name) for name in names], bool)
        choices = sum(3 if c in "*+{" else c in "?(" for c in pattern)
        if choices > _MOST_CHOICES or re.search(r"\)[*+{]", pattern):
            raise self.error(
                f"the pattern {pattern!r:.60} could take for ever to match;"
                " use fewer repeats, and none of a group"
            )
        try:
            regex = re.compile(pattern)
        except (re.error, OverflowError) as error:
            raise self.error(f"{pattern!r:.60} is not a regular expression: {error}") from None
        whole = [name for name in dict.fromkeys(names) if regex.fullmatch(name)]
        if missed := [x for x in whole if (first := regex.match(x)) and first[0] != x]:
            notes.append(
                f"line {self.number}: the pattern {pattern!r:.60} matches {abridged(missed)} here,"
                " but not in Combine, which stops at the first alternative that fits the start of"
                " a name; put the longer alternatives first"
            )
        found = {pattern, *whole}
        return np.array([name in found for name in names], bool)


def is_number(word: str) -> bool:
    return len(word) < 400 and bool(_NUMBER.fullmatch(word))


def globbed(pattern: str, names: Sequence[str]) -> np.ndarray:
    """Which names match. A pattern with a `*` is the shell's, and any other a plain name."""
    if "*" not in pattern:
        return np.array([name == pattern for name in names], bool)
    found = {name: fnmatchcase(name, pattern) for name in set(names)}
    return np.array([found[name] for name in names], bool)


def lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    numbered = enumerate(re.split(r"\r{0,2}\n|\r", text), 1)
    return ((number, line) for number, line in numbered if line and not line.isspace())

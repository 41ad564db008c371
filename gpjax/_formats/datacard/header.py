"""A card down to its `rate` line: the bins, the columns and where their histograms are."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.text import Line
from gpjax._model.description import check_size

KEYWORDS = ("imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate")
# A rate or an observation of this value stands for its histogram's integral.
INTEGRAL = -1.0
_EFFECTS = ("lnN", "lnU", "gmN", "gmM", "shapeN", "rateParam", "extArg", "autoMCStats")


class Header(NamedTuple):
    """`observed` has an entry for each of `bins`; the four fields after it, for each column."""

    bins: list[str]
    observed: list[float] | None
    bin_of: list[str]
    process_of: list[str]
    is_signal: np.ndarray
    rates: np.ndarray
    shapes: dict[tuple[str, str], Line]
    lines: dict[str, Line]

    def label(self, column: int) -> str:
        return f"process {self.process_of[column]!r} in bin {self.bin_of[column]!r}"

    def check_count(self, keyword: str, count: int, what: str) -> None:
        line = self.lines.get(keyword)
        if line is None or line.words[:1] == ["*"]:
            return
        stated = line.whole("".join(line.words[:1]), keyword)
        if stated != count:
            raise line.error(
                f"{keyword} is {stated}, but {what} is {count}; correct it, or write *"
            )


def read_header(lines: Iterator[tuple[int, str]], notes: list[str]) -> Header:
    """Consumes the lines up to and including `rate`."""
    found = _keyword_lines(lines, notes)
    rate, columns = found["rate"][0], found["bin"][-1]
    if not rate.words:
        raise rate.error("the rate line is empty")
    for keyword, line in (("bin", columns), *(("process", line) for line in found["process"])):
        if len(line.words) != len(rate.words):
            raise line.error(
                f"this {keyword} line has {len(line.words)} entries, and the rate line"
                f" (line {rate.number}) has {len(rate.words)}; give one for each column"
                + _remark_hint(line, rate)
            )
    bins = _bins(found["bin"])
    check_size(len(bins))
    processes, is_signal = _processes(columns, *found["process"])
    header = Header(
        bins,
        _observed(found["observation"][0], bins) if found["observation"] else None,
        columns.words,
        processes,
        is_signal,
        np.array([_amount(rate, word, "a rate") for word in rate.words]),
        _shapes(found["shapes"]),
        {keyword: given[0] for keyword, given in found.items() if given},
    )
    header.check_count("imax", len(bins), "the number of bins")
    header.check_count("jmax", len(set(processes)) - 1, "the number of processes less one")
    return header


def _keyword_lines(lines: Iterator[tuple[int, str]], notes: list[str]) -> dict[str, list[Line]]:
    found: dict[str, list[Line]] = defaultdict(list)
    for number, text in lines:
        first, *words = text.split()
        keyword, line = "observation" if first == "Observation" else first, Line(number, words)
        if keyword not in KEYWORDS:
            if words and words[0] in _EFFECTS and not first.startswith(("#", "--")):
                notes.append(f"line {number}: a nuisance above the rate line has no effect")
            continue
        found[keyword].append(line)
        if keyword != "shapes" and len(found[keyword]) > 1 + (keyword in ("bin", "process")):
            raise line.error(f"there is one {keyword} line too many")
        if keyword == "rate":
            if not found["bin"] or len(found["process"]) != 2:
                raise line.error("a bin line and two process lines must come before the rate line")
            return found
    raise ValueError("the datacard has no rate line")


def _remark_hint(*lines: Line) -> str:
    remarked = any(word.startswith("#") for line in lines for word in line.words)
    return ", and put a # comment on a line of its own" if remarked else ""


def _amount(line: Line, word: str, what: str) -> float:
    value = line.real(word, what)
    if value < 0 and value != INTEGRAL:
        raise line.error(f"{what} is {word}; it must not be negative")
    return value


def _bins(lines: list[Line]) -> list[str]:
    used = dict.fromkeys(lines[-1].words)
    if len(lines) == 1:
        return list(used)
    named = lines[0]
    if len(set(named.words)) < len(named.words):
        raise named.error("a bin is named twice")
    for name in sorted(used.keys() - set(named.words)):
        raise lines[1].error(f"the bin {name!r} is not among those of line {named.number}")
    for name in (name for name in named.words if name not in used):
        raise named.error(f"the bin {name!r} has no column" + _remark_hint(named))
    return named.words


def _observed(line: Line, bins: list[str]) -> list[float]:
    if len(line.words) != len(bins):
        raise line.error(
            f"there are {len(line.words)} observations for {len(bins)} bins; give one for each"
            + _remark_hint(line)
        )
    return [_amount(line, word, "an observation") for word in line.words]


def _processes(bins: Line, names: Line, ids: Line) -> tuple[list[str], np.ndarray]:
    if re.match(r"-?[0-9]", names.words[0]) and not re.match(r"-?[0-9]", ids.words[0]):
        names, ids = ids, names
    is_signal = [ids.whole(word, "a process's id") <= 0 for word in ids.words]
    roles: dict[str, bool] = {}
    seen = set()
    for bin_name, name, signal in zip(bins.words, names.words, is_signal, strict=True):
        if roles.setdefault(name, signal) != signal:
            raise ids.error(f"{name!r} is signal in one bin and background in another")
        if (bin_name, name) in seen:
            raise names.error(f"the bin {bin_name!r} has two columns for {name!r}")
        seen.add((bin_name, name))
    return names.words, np.array(is_signal)


def _shapes(lines: list[Line]) -> dict[tuple[str, str], Line]:
    """By process and bin, lines that hold a file, an object, and perhaps its variations."""
    shapes: dict[tuple[str, str], Line] = {}
    for line in lines:
        words = " ".join(line.words).partition(" #")[0].split()
        if len(words) < 4 and words[2:] != ["FAKE"]:
            raise line.error("write this as: shapes process bin file histogram [variations]")
        if (words[0], words[1]) in shapes:
            raise line.error(f"there is a shapes line for {words[0]} {words[1]} already")
        shapes[words[0], words[1]] = Line(line.number, words[2:])
    return shapes

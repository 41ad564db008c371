"""The lines under `rate`, each checked and kept as it was meant."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.text import Line, globbed, is_number
from gpjax._model import arithmetic, checks, constraints
from gpjax._model.constraints import Constraint
from gpjax._model.description import Expression
from gpjax._model.joining import CARD_LABELS

LOG_NORMALS = ("lnN", "lnU")
_MORPHINGS = ("shape", "shapeN", "shapeU", "shape2", "shapeN2")
SHAPES = (*_MORPHINGS, *(f"{kind}?" for kind in _MORPHINGS if kind != "shapeU"))
WITH_COLUMNS = (*LOG_NORMALS, "gmN", "gmM", *SHAPES)
# The lines that give no prior, and that kmax leaves out. A formula is a kind of its own here.
UNCONSTRAINED = ("rateParam", "formula", "extArg", "flatParam")
SIGNAL_STRENGTH = "r"
# The types that may share a name.
_COMPATIBLE = ({*SHAPES, "param"}, {"lnN", "param"}, {"rateParam", "extArg", "param"})
_NOT_MODELLED = {
    **dict.fromkeys(("trG", "unif", "dFD", "dFD2"), "this prior is not modelled"),
    "shapeL": "this interpolation is not modelled",
    "constr": "a constraint on a formula is not modelled",
    "discrete": "it chooses among RooWorkspace shapes, which are not modelled",
}
# Combine bounds a `param` at this many σ, unless it has a range.
_PARAM_SIGMAS = 4


@dataclass
class Effect:
    """What one line does to `columns`: an entry of `up` for each, and of `down` or else zero.

    `constraint` is None where it follows from the entries. `template` is the name that the
    histograms go by, which a renaming leaves alone. A formula lists `arguments`, and its
    `expression` takes those that it uses.
    """

    line: Line
    name: str
    kind: str
    columns: np.ndarray
    up: np.ndarray
    down: np.ndarray
    template: str = ""
    constraint: Constraint | None = None
    nofloat: bool = False
    frozen: bool = False
    expression: Expression | None = None
    arguments: tuple[str, ...] = ()

    @property
    def is_strength(self) -> bool:
        """Whether the line puts the signal strength itself on its columns."""
        return self.name == SIGNAL_STRENGTH and self.kind in ("rateParam", "formula")

    def keep(self, mask: np.ndarray) -> None:
        self.columns, self.up, self.down = self.columns[mask], self.up[mask], self.down[mask]


class Statistics(NamedTuple):
    """A bin's `autoMCStats` line."""

    threshold: float
    include_signal: bool
    raw: bool


@dataclass
class Block:
    """`kinds` has the types that each name has had, and `groups` the lines that list members."""

    effects: list[Effect] = field(default_factory=list)
    statistics: dict[str, Statistics] = field(default_factory=dict)
    groups: dict[str, list[Line]] = field(default_factory=dict)
    kinds: dict[str, set[str]] = field(default_factory=dict)

    def add(self, effect: Effect) -> None:
        earlier = self.kinds.setdefault(effect.name, set())
        if effect.kind != "flatParam":
            together = earlier | {effect.kind}
            if len(together) > 1 and not any(together <= kinds for kinds in _COMPATIBLE):
                raise effect.line.error(
                    f"{effect.name!r} is {effect.kind} here and {' and '.join(sorted(earlier))}"
                    " above; one name has one type"
                )
            earlier.add(effect.kind)
        self.effects.append(effect)


def parameter_name(word: str) -> str:
    name = word.removesuffix("[nofloat]")
    return f"theta{name}" if re.match("[0-9]", name) else name


def read_line(line: Line, header: Header, block: Block, notes: list[str]) -> None:
    word, kind, *rest = line.words
    if kind in CARD_LABELS:
        _note_spaced_range(line, notes)
    if kind in WITH_COLUMNS:
        block.add(_with_columns(line, len(header.rates)))
    elif kind == "rateParam":
        block.add(_rate_parameter(line, header, notes))
    elif kind == "param":
        block.add(_effect(line, constraint=_gaussian(line, rest)))
    elif kind == "extArg":
        block.add(_effect(line, constraint=_external(line, rest)))
    elif kind == "flatParam":
        block.add(_effect(line))
    elif kind == "autoMCStats":
        _statistics(line, header, block)
    elif kind == "group":
        _group(line, block)
    elif kind in _NOT_MODELLED:
        raise line.error(f"{word!r} has the type {kind}: {_NOT_MODELLED[kind]}")
    elif word == "shapes":
        raise line.error("a shapes line must come before the rate line")
    else:
        raise line.error(
            f"{kind!r:.60} is not a type of nuisance; use lnN, lnU, gmN, gmM, shape, shapeN,"
            " rateParam, extArg or param, or start a comment with #"
        )


def _note_spaced_range(line: Line, notes: list[str]) -> None:
    word, kind = line.words[:2]
    rest = " ".join(line.words[{"extArg": 3, "param": 4, "rateParam": 5}[kind] :])
    if (found := re.match(r"\[[^]]*\]", rest)) and " " in found[0]:
        notes.append(
            f"line {line.number}: the range {found[0]:.60} of {word!r} applies here, but Combine"
            " does not read a range that holds a space; remove the space"
        )


def entry(line: Line, kind: str, word: str) -> tuple[float, float]:
    """An entry's up and down values. Up is 0 if it has no effect, and down 0 if it is single."""
    if not word.strip("-"):
        return 0.0, 0.0
    if "/" in word:
        if kind not in LOG_NORMALS and not kind.endswith("?"):
            raise line.error(f"{word!r:.60} is a pair, which only lnN, lnU and shape? take")
        down, up = (line.real(side, f"a side of {word!r:.60}") for side in word.split("/", 1))
        if min(down, up) <= 0:
            raise line.error(f"both sides of {word} must be above zero")
        return up, down
    value = line.real(word, "an entry")
    if value < 0:
        raise line.error(f"the entry {word} is negative")
    return (0.0 if value == 1 and kind in LOG_NORMALS else value), 0.0


def _effect(
    line: Line, columns: np.ndarray | None = None, constraint: Constraint | None = None
) -> Effect:
    word, kind = line.words[:2]
    columns = np.zeros(0, int) if columns is None else columns
    name, blank = parameter_name(word), np.zeros(len(columns))
    nofloat = word.endswith("[nofloat]")
    return Effect(line.brief(), name, kind, columns, blank, blank, name, constraint, nofloat)


def _with_columns(line: Line, size: int) -> Effect:
    word, kind, *entries = line.words
    constraint = None
    if kind == "gmN":
        count = line.whole(entries.pop(0) if entries else "", "gmN's count")
        if not 0 <= count <= 100 * checks.MAX_OBSERVED:
            raise line.error(f"gmN's count is {count}; give the events seen in the sideband")
        constraint = constraints.sideband(float(count))
    if len(entries) < size:
        raise line.error(f"{word!r} has {len(entries)} entries for {size} columns")
    # A large card repeats a few entries many times, so each is parsed once.
    codes = {text: code for code, text in enumerate(dict.fromkeys(entries[:size]))}
    values = np.array([entry(line, kind, text) for text in codes])
    up, down = values[np.fromiter(map(codes.__getitem__, entries), int, size)].T
    effect = _effect(line, np.flatnonzero(up), constraint)
    effect.up, effect.down = up[effect.columns], down[effect.columns]
    return effect


def _rate_parameter(line: Line, header: Header, notes: list[str]) -> Effect:
    if len(line.words) < 5:
        raise line.error("write this as: name rateParam bin process value [low,high]")
    bins, processes, value, *rest = line.words[2:]
    columns = np.flatnonzero(globbed(bins, header.bin_of) & globbed(processes, header.process_of))
    if not len(columns):
        raise line.error(f"no column has the bin {bins!r} and the process {processes!r}")
    if is_number(value) or _is_imported(value):
        return _effect(line, columns, _free(line, value, rest))
    if not rest or rest[0].startswith("["):
        raise line.error(
            f"{value!r:.60} is not a number; a formula is followed by its arguments, as in"
            " (@0*@1) a,b"
        )
    if re.search(r"^[-+*/^,]|[@()]|,$", rest[0]):
        raise line.error("a formula and its list of arguments must each be without spaces")
    effect, listed = _effect(line, columns), rest[0].split(",")
    remarks: list[str] = []
    try:
        expression = arithmetic.parse(value, listed, remarks)
    except ValueError as error:
        raise line.error(str(error)) from None
    notes += [f"line {line.number}: {remark}" for remark in remarks]
    effect.kind, effect.arguments = "formula", tuple(map(parameter_name, listed))
    effect.expression = expression._replace(
        arguments=tuple(map(parameter_name, expression.arguments))
    )
    return effect


def _is_imported(value: str) -> bool:
    return ".root:" in value


def _free(line: Line, value: str, words: list[str]) -> Constraint:
    if _is_imported(value):
        raise line.error(
            f"{line.words[0]!r} comes from a RooWorkspace, {value!r:.60}, which is not modelled"
        )
    start = line.real(value, "the value")
    low, high = line.bounds(words, (-math.inf, math.inf))
    if not low <= start <= high:
        raise line.error(f"the value {value} is outside its range")
    return Constraint(constraints.FREE, nominal=start, lower=low, upper=high, fixed=low == high)


def _external(line: Line, words: list[str]) -> Constraint:
    if not words:
        raise line.error("write this as: name extArg value [low,high], or with [const]")
    if words[1:2] == ["[const]"]:
        return _free(line, words[0], [])._replace(fixed=True)
    return _free(line, words[0], words[1:])


def _gaussian(line: Line, words: list[str]) -> Constraint:
    if len(words) < 2:
        raise line.error("write this as: name param mean sigma [low,high]")
    mean = line.real(words[0], "the mean")
    sides = re.fullmatch(r"-([^/]*)/\+(.*)", words[1])
    below, above = (line.real(x, "sigma") for x in (sides.groups() if sides else words[1:2] * 2))
    if min(below, above) <= 0:
        raise line.error(f"sigma is {words[1]}; give a number above zero, or two as -a/+b")
    low, high = line.bounds(words[2:], (mean - _PARAM_SIGMAS * below, mean + _PARAM_SIGMAS * above))
    if not low <= mean <= high:
        raise line.error(f"the mean {words[0]} is outside its range")
    return Constraint(
        auxiliary=mean, width=above, skew=below - above, nominal=mean, lower=low, upper=high
    )


def _statistics(line: Line, header: Header, block: Block) -> None:
    pattern, _, *rest = line.words
    threshold, signal, mode, *_ = rest + ["", "0", "1"][len(rest) :]
    if not rest or signal not in ("0", "1") or mode not in ("1", "2"):
        raise line.error(
            "write this as: bin autoMCStats threshold [include-signal: 0 or 1] [hist-mode: 1 or 2]"
        )
    settings = Statistics(line.real(threshold, "the threshold"), signal == "1", mode == "2")
    matched = np.flatnonzero(globbed(pattern, header.bins))
    if not len(matched):
        raise line.error(f"no bin is called {pattern!r}")
    block.statistics.update({header.bins[i]: settings for i in matched})


def _group(line: Line, block: Block) -> None:
    name, _, *rest = line.words
    if rest[:1] not in (["="], ["+="]):
        raise line.error("write this as: name group = members, or with +=")
    if rest[0] == "=" and name in block.groups:
        raise line.error(f"the group {name!r} is defined already; add to it with +=")
    if rest[0] == "+=" and name not in block.groups:
        raise line.error(f"the group {name!r} is not defined yet; start it with =")
    members = [parameter_name(word) for word in rest[1:]]
    block.groups.setdefault(name, []).append(Line(line.number, members))


def groups(block: Block) -> dict[str, tuple[str, ...]]:
    for name, lines in block.groups.items():
        for line in lines:
            for member in (word for word in line.words if word not in block.kinds):
                raise line.error(f"the group {name!r} holds {member!r}, which is not a nuisance")
    return {
        name: tuple(dict.fromkeys(word for line in lines for word in line.words))
        for name, lines in block.groups.items()
    }

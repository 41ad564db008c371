"""The names that a model keeps beside its arrays, and how a user's words are matched to them."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import translate
from typing import NamedTuple

import numpy as np

# A longer list of names is cut short.
_LISTED = 12


class Outline(NamedTuple):
    """What is static in a model. It holds no value, so models that differ in values share it.

    regions      each histogram or counting channel: its name, first channel, and one past its last
    processes    their names. `cells` is [P, C] of int32: a place among those names, or -1
    parameters   their names; `kinds` has each one's kind of constraint, `theta` its place in θ
    labels       each nuisance's name and type, for printing
    pois         the names of the parameters of interest; `poi_x` has their places in x = (s, θ)
    """

    channels: tuple[str, ...]
    regions: tuple[tuple[str, int, int], ...]
    processes: tuple[str, ...]
    signals: tuple[str, ...]
    backgrounds: tuple[str, ...]
    cells: bytes
    parameters: tuple[str, ...]
    kinds: tuple[int, ...]
    theta: tuple[int, ...]
    groups: tuple[tuple[str, tuple[str, ...]], ...]
    labels: tuple[tuple[str, str], ...]
    pois: tuple[str, ...]
    poi_x: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.regions[-1][2]


class ModelIndex(NamedTuple):
    """Where a model's names are in its `Joint`. Nothing here is traced.

    names       of `model.parameters`; `theta` has the place of each in θ
    processes   each one's cells in `Yields`, as a mask [P, C]; `signals` names the signals
    regions     each histogram or counting channel, with its channels
    pois        the names of the parameters of interest, whose places in x are `Joint.pois`
    """

    names: tuple[str, ...]
    theta: np.ndarray
    processes: dict[str, np.ndarray]
    signals: tuple[str, ...]
    regions: tuple[tuple[str, slice], ...]
    pois: tuple[str, ...]

    @classmethod
    def of(cls, outline: Outline) -> "ModelIndex":
        cells = np.frombuffer(outline.cells, np.int32).reshape(-1, outline.size)
        return cls(
            outline.parameters,
            np.array(outline.theta, int),
            {name: cells == place for place, name in enumerate(outline.processes)},
            outline.signals,
            tuple((name, slice(first, stop)) for name, first, stop in outline.regions),
            outline.pois,
        )


def abridged(names: Sequence[str], most: int = _LISTED) -> str:
    more = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def channel_names(names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != size:
        raise ValueError(f"names has length {len(names)}; give one for each of {size} channels")
    return names


def channel_labels(names: Sequence[str] | None, size: int) -> tuple[str, ...]:
    """A channel without a name goes by its number."""
    return tuple(map(str, range(size)) if names is None else names)


def matches(
    word: str, names: Sequence[str], groups: Mapping[str, Sequence[str]], what: str
) -> list[str]:
    """The names that `word` stands for: as a name, as a group, or as a shell pattern.

    `stat` also stands for `stat[0]`, `stat[1]`, and so on.
    `what` is "parameter", "channel" or "process".
    """
    if not isinstance(word, str):
        raise ValueError(f"{word!r:.80} is not the name of a {what}; give a string")
    if word in names:
        return [word]
    if word in groups:
        return list(groups[word])
    if what == "parameter" and (found := _as_in_combine(word, names, groups)) is not None:
        return found
    if found := [name for name in names if name.startswith(f"{word}[") and name.endswith("]")]:
        return found
    # A shell reads brackets as a choice of characters, but here they are often part of the name.
    for pattern in (word.replace("[", "[[]"), word):
        fits = re.compile(translate(pattern)).match
        found = [name for name in names if fits(name)]
        if what == "channel":
            found += [name for group in groups if fits(group) for name in groups[group]]
        if found:
            return found
    raise ValueError(f"no {what} matches {word!r:.80}; {_near(word, [*names, *groups])}")


def channels_matching(words: Iterable[str], outline: Outline) -> np.ndarray:
    """The places of the channels that any word stands for. A histogram stands for its bins."""
    names = outline.channels
    regions = {name: names[first:stop] for name, first, stop in outline.regions}
    wanted = {name for word in words for name in matches(word, names, regions, "channel")}
    return np.flatnonzero([name in wanted for name in names])


def _as_in_combine(
    word: str, names: Sequence[str], groups: Mapping[str, Sequence[str]]
) -> list[str] | None:
    """Combine's `var{…}` must fit a whole name, and its `rgx{…}` that of a constrained parameter.

    Where `rgx{…}` fits only free factors, those are what is meant.
    """
    constrained = list(groups.get("constrained", ()))
    if word == "allConstrainedNuisances":
        return constrained
    if not (parts := re.fullmatch(r"(rgx|var)\{(.*)\}", word, re.S)):
        return None
    try:
        fits = re.compile(parts[2]).fullmatch
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{word!r:.80} is no regular expression: {error}") from None
    first = list(filter(fits, constrained)) if parts[1] == "rgx" else []
    return first or list(filter(fits, names)) or None


def _near(word: str, names: Iterable[str]) -> str:
    known, core = list(dict.fromkeys(names)), word.strip("*?").lower()
    lowered = {name.lower(): name for name in known}
    near = [lowered[name] for name in difflib.get_close_matches(core, lowered, _LISTED)]
    near += [name for name in known if core in name.lower() and name not in near]
    if near:
        return f"the nearest names are {abridged(near)}"
    return f"the names are {abridged(known)}" if known else "there are none"

"""What each seed stands for: its files, its edits, and both programs' models of them.

gpjax compiles for seconds for each shape of model, so many seeds share each structure.
"""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

import gpjax
from tests.sweep.card_likelihood import Card, Joined
from tests.sweep.likelihood import Likelihood
from tests.sweep.random_cards import random_card
from tests.sweep.random_workspaces import random_workspace
from tests.sweep.signals import Signals, coefficient, interference, quadratic_text, two_strengths
from tests.sweep.workspace_likelihood import workspace_part


def card(features, bins=0, histograms=()):
    return lambda rng, name: random_card(rng, name, features, bins, histograms)


def workspace(features, *sizes):
    return lambda rng, name: random_workspace(rng, features, sizes)


class Structure(NamedTuple):
    """Several `parts` are combined. `select` and `mask` have patterns of channels."""

    parts: list
    freeze: bool = False
    ranges: bool = False
    select: tuple[str, ...] = ()
    mask: tuple[str, ...] = ()
    signals: Callable | None = None


STRUCTURES = {
    "flat priors": Structure([card("lnN lnU", 4)]),
    "abcd": Structure([card("abcd lnN", 1)]),
    "square root": Structure([card("root lnN", 3)]),
    "sidebands": Structure([card("gmN gmM lnN asymmetric", 3)], freeze=True),
    "templates": Structure([card("empty shape lnN autoMCStats", 0, [4])]),
    "every modifier": Structure(
        [workspace("normfactor shapefactor normsys histosys staterror shapesys lumi", 2)]
    ),
    "one bin": Structure([card("lnN gmN", 1)]),
    "many flat priors": Structure([card("free lnN asymmetric gmM lnU factor param", 3)]),
    "bounds that bind": Structure([card("lnN bounded factor param tight", 3)]),
    "free factors": Structure([card("free unbounded lnN idle", 2)], freeze=True),
    "formulas": Structure([card("lnN one_sided formula", 4)]),
    "morphing": Structure([card("empty negative shape shapeU lnN", 0, [5])]),
    "logarithmic morphing": Structure([card("shapeN free lnN", 0, [3, 3])], select=("h0", "cr")),
    "raw morphing": Structure([card("negative either gmN raw_autoMCStats", 1, [3])], freeze=True),
    "cards joined": Structure([card("lnN factor lnU", 2), card("lnN gmN param", 2)]),
    "cards selected": Structure(
        [card("abcd lnN", 2), card("free lnN", 2)], freeze=True, select=("ch1/*", "ch2/b1", "*/cr")
    ),
    "empty and negative bins": Structure(
        [workspace("empty negative normsys histosys staterror", 4)]
    ),
    "a measurement's settings": Structure(
        [workspace("normfactor bounded normsys one_sided lumi shapesys settings_of_constraints", 3)]
    ),
    "workspaces joined": Structure(
        [workspace("shapefactor normsys staterror", 2), workspace("shapefactor histosys", 2)],
        freeze=True,
    ),
    "a card and a workspace": Structure(
        [card("lnN lnU", 2), workspace("normfactor normsys histosys shapesys", 2, 2)],
        select=("ch1/*", "ch2/r0", "ch2/cr"),
    ),
    "a masked card": Structure([card("free lnN gmN lnU", 4)], mask=("b[23]",), ranges=True),
    "a masked workspace": Structure(
        [workspace("normfactor normsys histosys staterror", 2, 2)], mask=("r1",), freeze=True
    ),
    "ranges": Structure([card("free lnN asymmetric gmM", 3)], ranges=True),
    "two strengths": Structure([card("second_signal lnN gmN", 5)], signals=two_strengths),
    "a coefficient": Structure([card("lnN asymmetric", 4)], signals=coefficient),
    "a coefficient on templates": Structure([card("shape lnN", 0, [4])], signals=quadratic_text),
    "interference": Structure([card("interfering lumi", 4)], signals=interference),
}


def structure_of(seed):
    return list(STRUCTURES)[seed % len(STRUCTURES)]


def _histogram(contents, errors):
    axis = to_TAxis("xaxis", "", len(contents), 0.0, 1.0)
    variances = contents if errors is None else errors**2
    contents, variances = (np.pad(x, 1).astype(">f8") for x in (contents, variances))
    return to_TH1x(None, "", contents, 1.0, 1.0, 1.0, 1.0, 1.0, variances, axis)


def _write(folder, name, source):
    if not isinstance(source, Card):
        (folder / f"{name}.json").write_text(json.dumps(source))
        return folder / f"{name}.json"
    if source.histograms:
        with uproot.recreate(folder / f"{name}.root", compression=None) as file:
            file.update({key: _histogram(*x) for key, x in source.histograms.items()})
    (folder / f"{name}.txt").write_text(source.text)
    return folder / f"{name}.txt"


@dataclass
class Case:
    """`sources` maps each part's label to its card or workspace. The rest are edits of them."""

    sources: dict
    oracle: Likelihood
    signals: Signals | None
    select: tuple[str, ...]
    mask: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    frozen: dict[str, float]

    @classmethod
    def of(cls, seed):
        rng, structure = np.random.default_rng(seed), STRUCTURES[structure_of(seed)]
        sources = {f"ch{i}": make(rng, f"ch{i}") for i, make in enumerate(structure.parts, 1)}
        oracle, signals = _oracle(sources), None
        if structure.signals:
            signals = structure.signals(rng, len(oracle.channels))
            oracle = _oracle(sources, signals)
        kept = _matching(oracle, structure.select or ["*"]) - _matching(oracle, structure.mask)
        oracle = oracle.without(set(oracle.channels) - kept)
        frozen = _random_values(rng, oracle) if structure.freeze else {}
        ranges = _random_ranges(rng, oracle) if structure.ranges else {}
        oracle = oracle.with_ranges(ranges).freeze(frozen)
        return cls(sources, oracle, signals, structure.select, structure.mask, ranges, frozen)

    @property
    def tested(self):
        return self.signals.tested if self.signals else "s"

    @property
    def plain_workspace(self):
        """The workspace, if the model is one as it stands."""
        first, *others = self.sources.values()
        edited = others or self.select or self.mask or self.ranges or self.frozen
        return None if edited or isinstance(first, Card) else first

    def open(self, folder):
        """Write the files, and give gpjax's model and counts."""
        paths = [_write(folder, name, source) for name, source in self.sources.items()]
        model, observed = gpjax.combine(paths) if len(paths) > 1 else gpjax.read(paths[0])
        if self.signals:
            model = model.parametrize(self.signals.factors, self.signals.pois)
        if self.select:
            model, observed = gpjax.select(model, observed, *self.select)
        if self.mask:
            model = model.mask(*self.mask)
        if self.ranges:
            model = model.with_ranges(self.ranges)
        return (model.freeze(self.frozen) if self.frozen else model), observed

    def keep(self, folder):
        """Write the files, and the edits that are made to their model."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, source in self.sources.items():
            _write(folder, name, source)
        edits = {
            name: x for name, x in vars(self).items() if x and name not in ("sources", "oracle")
        }
        # A function is known by the numbers that it holds.
        text = json.dumps(edits, default=lambda f: str(inspect.getclosurevars(f).nonlocals))
        (folder / "edits.json").write_text(text)


def _oracle(sources, signals=None):
    labelled = {f"{name}/" * (len(sources) > 1): x for name, x in sources.items()}
    cards = {label: x for label, x in labelled.items() if isinstance(x, Card)}
    parts = [workspace_part(label, x) for label, x in labelled.items() if label not in cards]
    parts = [Joined(cards, signals).part(), *parts] if cards else parts
    return Likelihood.of(parts, signals.pois if signals else ["s"])


def _matching(oracle, patterns):
    stems = {name: name.partition("[")[0] for name in oracle.channels}
    return {name for name, stem in stems.items() if any(fnmatchcase(stem, p) for p in patterns)}


def _random_values(rng, oracle, fewest=0):
    """Values for up to two nuisances."""
    point = dict(zip(oracle.names, oracle.random_point(rng).tolist(), strict=True))
    names = rng.choice(oracle.nuisances, rng.integers(fewest, 3), replace=False)
    return {name: point[name] for name in names.tolist()}


def _random_ranges(rng, oracle):
    """Narrower bounds for some nuisances, which may leave out their peaks, and a floor for s."""
    ranges = {"s": (-rng.uniform(0, 1), np.inf)}
    for name, one in _random_values(rng, oracle, fewest=1).items():
        other = oracle.random_point(rng)[oracle.names.index(name)].item()
        ranges[name] = min(one, other), max(one, other)
    return ranges

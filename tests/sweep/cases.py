"""What each seed stands for: its files, its edits, and both programs' models of them.

gpjax compiles for seconds for each shape of model, so many seeds share each structure.
"""

import json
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
from tests.sweep.workspace_likelihood import workspace_part


def card(features, bins=0, histograms=()):
    return lambda rng, name: random_card(rng, name, features, bins, histograms)


def workspace(features, *sizes):
    return lambda rng, name: random_workspace(rng, features, sizes)


class Structure(NamedTuple):
    """Several `parts` are combined. `select` has patterns of channels."""

    parts: list
    freeze: bool = False
    select: tuple[str, ...] = ()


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
    """`sources` maps each part's label to its card or workspace."""

    sources: dict
    oracle: Likelihood
    frozen: dict[str, float]
    select: tuple[str, ...]

    @classmethod
    def of(cls, seed):
        rng, structure = np.random.default_rng(seed), STRUCTURES[structure_of(seed)]
        sources = {f"ch{i}": make(rng, f"ch{i}") for i, make in enumerate(structure.parts, 1)}
        labelled = {f"{name}/" * (len(sources) > 1): x for name, x in sources.items()}
        cards = {label: x for label, x in labelled.items() if isinstance(x, Card)}
        parts = [workspace_part(label, x) for label, x in labelled.items() if label not in cards]
        oracle = Likelihood.of([Joined(cards).part(), *parts] if cards else parts)
        if structure.select:
            oracle = oracle.without(set(oracle.channels) - _matching(oracle, structure.select))
        frozen = {}
        if structure.freeze:
            point = dict(zip(oracle.names, oracle.random_point(rng).tolist(), strict=True))
            moving = np.array(oracle.names)[oracle.moves.any(axis=1)]
            names = rng.choice(moving[moving != "s"], rng.integers(3), replace=False)
            frozen = {name: point[name] for name in names.tolist()}
        return cls(sources, oracle.freeze(frozen), frozen, structure.select)

    def open(self, folder):
        """Write the files, and give gpjax's model and counts."""
        paths = [_write(folder, name, source) for name, source in self.sources.items()]
        model, observed = gpjax.combine(paths) if len(paths) > 1 else gpjax.read(paths[0])
        if self.select:
            model, observed = gpjax.select(model, observed, *self.select)
        return (model.freeze(self.frozen) if self.frozen else model), observed

    def keep(self, folder):
        """Write the files, and the edits that are made to their model."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, source in self.sources.items():
            _write(folder, name, source)
        edits = {"select": self.select, "freeze": self.frozen}
        (folder / "edits.json").write_text(json.dumps(edits))


def _matching(oracle, patterns):
    stems = {name: name.partition("[")[0] for name in oracle.channels}
    return {name for name, stem in stems.items() if any(fnmatchcase(stem, p) for p in patterns)}

"""What the modifiers of an HS3 file's samples do."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from gpjax._formats.hs3.symbols import FACTOR, Fields, Symbols, first_of, needed
from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.modifiers import bin_errors, components
from gpjax._formats.workspace.systematics import TINY_FACTOR, Sample
from gpjax._model import constraints
from gpjax._model.constraints import Constraint
from gpjax._model.description import (
    ChannelEffect,
    ChannelParameters,
    Factor,
    Morphing,
    NormSys,
    SharedEffect,
)

_CONSTRAINT = ("constraint_name", "constraint_type", "constraint")
_PER_BIN = ("staterror", "shapesys", "shapefactor")
_KINDS = ("normfactor", "custom", "normsys", "histosys", *_PER_BIN)
# ROOT's numbers for the interpolations that are pyhf's code4 and code4p.
_INTERPOLATIONS = {"normsys": (4, 5), "histosys": (4,)}
_UNCONSTRAINED = ("Const", "None")


class BinUse(NamedTuple):
    """A modifier with a factor for each bin, on one sample. `errors` are the sample's."""

    fields: Fields
    sample: Sample
    errors: Node | None


class SampleEffects:
    """Collects the effects of one sample after another."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.effects = symbols, list[SharedEffect]()
        self._per_bin: dict[tuple[int, tuple[str, ...]], list[BinUse]] = defaultdict(list)

    def add(self, sample: Sample, modifiers: list[Node], errors: Node | None) -> None:
        scaled = set[str]()
        for item in modifiers:
            fields = item.fields(("name", "type"), None)
            name, kind = fields["name"].text(), fields["type"].text()
            if kind not in _KINDS:
                raise fields["type"].wrong(f"one of {', '.join(_KINDS)}")
            if kind in _PER_BIN:
                key = sample.region, _bin_names(fields, sample)
                self._per_bin[key].append(BinUse(fields, sample, errors))
            elif kind == "custom":
                self.symbols.function(fields["name"])
                self.effects.append(Factor(name, sample.name, sample.region))
            elif kind == "normfactor":
                self._add_factor(fields, sample)
            else:
                effect = self._systematic(fields, sample)
                if kind == "normsys" and effect.parameter in scaled:
                    raise item.error(f"the sample has a normsys of {effect.parameter!r} already")
                scaled.update([effect.parameter] * (kind == "normsys"))
                self.effects.append(effect)

    def _add_factor(self, fields: Fields, sample: Sample) -> None:
        node = fields.get("parameter", fields["name"])
        name, reference = node.text(), first_of(fields, _CONSTRAINT)
        if reference is None or reference.value in _UNCONSTRAINED:
            self.symbols.factor(name, node)
        else:
            self.symbols.declare(name, node, "lumi", self.symbols.gaussian(reference, name, FACTOR))
        self.effects.append(Factor(name, sample.name, sample.region))

    def _systematic(self, fields: Fields, sample: Sample) -> NormSys | Morphing:
        kind, node = fields["type"].value, fields.get("parameter", fields["name"])
        name = node.text() if "parameter" in fields else f"alpha_{node.value}"
        constraint, reference = constraints.HISTFACTORY, first_of(fields, _CONSTRAINT)
        if reference is not None and reference.value in _UNCONSTRAINED:
            constraint = constraint._replace(kind=constraints.FREE)
        elif reference is not None and reference.value != "Gauss":
            constraint = self.symbols.gaussian(reference, name, constraint)
        self.symbols.declare(name, node, kind, constraint)
        if "interpolation" in fields and fields["interpolation"].value not in _INTERPOLATIONS[kind]:
            raise fields["interpolation"].error(
                f"the interpolation {fields['interpolation'].value!r:.60} of a {kind} is not"
                f" modelled; only ROOT's default, {_INTERPOLATIONS[kind][-1]}, is"
            )
        sides = needed(fields, "data").fields(("hi", "lo"), None)
        high, low = sides["hi"], sides["lo"]
        if kind == "normsys":
            for side in (side for side in (high, low) if side.number() < 0):
                raise side.wrong("a factor that is not negative")
            up, down = (max(side.number(), TINY_FACTOR) for side in (high, low))
            return NormSys(name, sample.name, sample.region, up, down)
        shifts = [contents(side, len(sample.bins)) - sample.nominal for side in (high, low)]
        return Morphing(name, sample.name, sample.region, shifts[0], shifts[1])

    def per_channel(self, pois: Collection[str]) -> list[ChannelParameters]:
        """The factors that belong to one bin. Any others join the shared parameters and effects."""
        counts = Counter(name for _, names in self._per_bin for name in names)
        counts.update([*pois, *self.symbols.parameters])
        families = []
        for (region, names), uses in self._per_bin.items():
            (fields, sample, _), (label, defaults) = (
                uses[0],
                _bin_constraints(uses, self.symbols.notes),
            )
            if any(counts[name] > 1 for name in names):
                for i, (name, default) in enumerate(zip(names, defaults, strict=True)):
                    self.symbols.declare(name, fields["name"], label, default)
                    where = np.arange(len(names)) == i
                    self.effects += [Factor(name, use.sample.name, region, where) for use in uses]
                continue
            each = list(map(self.symbols.configured, names, defaults))
            arrays: Any = (np.array(column) for column in list(zip(*each, strict=True))[1:])
            effects = tuple(ChannelEffect("factor", x.sample.name, sample.bins) for x in uses)
            title = f"staterror_{sample.channel}" if label == "staterror" else fields["name"].value
            constraint = Constraint(each[0].kind, *arrays)
            families.append(
                ChannelParameters(title, label, names, sample.bins, constraint, effects)
            )
        return families


def contents(node: Node, size: int) -> np.ndarray:
    return node.fields(("contents",), None)["contents"].numbers(size)


def _bin_names(fields: Fields, sample: Sample) -> tuple[str, ...]:
    size = len(sample.bins)
    if "parameters" not in fields:
        stem = fields["name"].value
        stem = f"stat_{sample.channel}" if fields["type"].value == "staterror" else stem
        return tuple(f"gamma_{stem}_bin_{i}" for i in range(size))
    names = tuple(item.text() for item in fields["parameters"].items())
    if len(names) != size:
        raise fields["parameters"].error(
            f"there are {len(names)} names; give {size}, one for each bin"
        )
    return names


def _bin_constraints(uses: list[BinUse], notes: list[str]) -> tuple[str, list[Constraint]]:
    """The type of the factors that these samples share, and each bin's constraint."""
    fields, sample, _ = uses[0]
    kind, size, stated = fields["type"].value, len(sample.bins), first_of(fields, _CONSTRAINT)
    for other in (use.fields["type"] for use in uses if use.fields["type"].value != kind):
        raise other.error(f"its parameters are those of the {kind} at {fields['type'].place}")
    if len({use.sample.name for use in uses}) < len(uses):
        raise uses[-1].fields["name"].error(f"a sample has this {kind} twice")
    if stated is not None and stated.value not in ("Gauss", "Poisson", *_UNCONSTRAINED):
        raise stated.wrong("Gauss, Poisson or Const")
    free = kind == "shapefactor" or stated is not None and stated.value in _UNCONSTRAINED
    total, variance = np.ones(size), np.zeros(size)
    if kind == "staterror" and not free:
        total = np.sum([use.sample.nominal for use in uses], axis=0)
        for use in uses:
            if use.errors is None:
                raise use.fields["type"].error("a staterror needs errors in its sample's data")
            variance += use.errors.numbers(size) ** 2
    elif not free:
        variance = needed(fields, "data").fields(("vals",), None)["vals"].numbers(size) ** 2
        free = not variance.any()
    if free:
        return "shapefactor", [FACTOR._replace(lower=0.0)] * size
    if stated is None:
        notes.append(f"{fields['type'].place}: the {kind} names no constraint, so it is Gaussian")
    poisson = stated is not None and stated.value == "Poisson"
    constraint = bin_errors(poisson, total, variance)._replace(lower=0.0, upper=np.inf)
    return kind, components(constraint, size)

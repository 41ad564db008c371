"""HistFactory's modifiers: for each name, its constraint and what it does to its samples."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.systematics import KINDS, Sample
from gpjax._model import constraints
from gpjax._model.constraints import Constraint
from gpjax._model.description import (
    ChannelEffect,
    ChannelParameters,
    Factor,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.names import abridged

# The settings that each type takes, beside `inits`, `bounds` and `fixed`.
SETTINGS = {
    "normsys": ("auxdata",),
    "histosys": ("auxdata",),
    "shapesys": ("auxdata", "factors"),
    "staterror": ("auxdata", "sigmas"),
    "lumi": ("auxdata", "sigmas"),
    "normfactor": (),
    "shapefactor": (),
}
_SYSTEMATICS = set(KINDS)
_FREE = Constraint(constraints.FREE, nominal=1.0, lower=0.0, upper=10.0)


class Use(NamedTuple):
    """One modifier on one sample. Of a `normsys` or a `histosys`, only the first use is kept."""

    kind: str
    node: Node
    data: Node
    sample: Sample


def _check_sharing(name: str, uses: list[Use]) -> None:
    first = uses[0]
    if first.kind == "lumi" and name != "lumi":
        raise first.node.error(f"a lumi modifier must be called 'lumi', and this is {name!r}")
    for use in uses[1:]:
        if use.kind != first.kind and {use.kind, first.kind} != _SYSTEMATICS:
            reason = f"it is a {first.kind} there and a {use.kind} here, whose constraints differ"
        elif use.kind == "shapesys":
            reason = "a shapesys cannot be shared"
        elif use.kind == "shapefactor" and len(use.sample.nominal) != len(first.sample.nominal):
            reason = "a shapefactor can be shared only by channels with as many bins"
        else:
            continue
        raise use.node.error(f"{name!r} is at {first.node.place} too; {reason}")


@dataclass
class Modifiers:
    """Collects the parameters and the effects of one name after another."""

    notes: list[str]
    parameters: dict[str, SharedParameter] = field(default_factory=dict)
    effects: list[SharedEffect] = field(default_factory=list)
    per_channel: list[ChannelParameters] = field(default_factory=list)

    def add(self, name: str, uses: list[Use], settings: dict[str, Node]) -> None:
        _check_sharing(name, uses)
        kind = uses[0].kind
        for key in settings.keys() - {"name", "inits", "bounds", "fixed", *SETTINGS[kind]}:
            raise settings[key].error(f"a {kind} takes no {key}")
        if kind not in ("shapesys", "staterror", "shapefactor"):
            constraint = _default(uses[0], settings)
            if settings:
                (constraint,) = components(_configured(constraint, settings, 1), 1)
            self.parameters[name] = SharedParameter(kind, constraint)
            if kind not in _SYSTEMATICS:
                self.effects += [Factor(name, use.sample.name, use.sample.region) for use in uses]
        elif kind == "shapefactor" and len({use.sample.channel for use in uses}) > 1:
            self._add_tied_bins(name, uses, settings)
        else:
            self._add_own_bins(name, uses, settings)

    def _add_tied_bins(self, name: str, uses: list[Use], settings: dict[str, Node]) -> None:
        size = len(uses[0].sample.bins)
        for i, constraint in enumerate(components(_configured(_FREE, settings, size), size)):
            component, where = f"{name}[{i}]", np.arange(size) == i
            self.parameters[component] = SharedParameter("shapefactor", constraint)
            self.effects += [Factor(component, u.sample.name, u.sample.region, where) for u in uses]

    def _add_own_bins(self, name: str, uses: list[Use], settings: dict[str, Node]) -> None:
        # pyhf numbers the bins of a staterror with the channels sorted by name.
        samples = dict(sorted({use.sample.channel: use.sample for use in uses}.items()))
        kind, bins = uses[0].kind, np.concatenate([sample.bins for sample in samples.values()])
        names, default = np.array([f"{name}[{i}]" for i in range(len(bins))]), _FREE
        if kind != "shapefactor":
            total, variance = (x[bins] for x in _totals(uses))
            default = bin_errors(kind == "shapesys", total, variance)
            if dropped := names[(total <= 0) & (variance > 0)].tolist():
                self.notes.append(
                    f"{uses[0].node.place}: the {kind} {abridged(dropped)} is dropped, as in pyhf,"
                    " since the yield in its bin is not positive"
                )
            if "fixed" in settings and settings["fixed"].value is False and np.any(default.fixed):
                self.notes.append(
                    f"{settings['fixed'].place}: {abridged(names[default.fixed].tolist())} stays"
                    " fixed, since its error or its yield is zero; pyhf would let it float"
                )
        constraint = _configured(default, settings, len(bins))
        effects = tuple(ChannelEffect("factor", use.sample.name, use.sample.bins) for use in uses)
        self.per_channel.append(
            ChannelParameters(name, kind, tuple(names.tolist()), bins, constraint, effects)
        )


def as_a_factor(settings: dict[str, Node]) -> SharedParameter:
    """The parameter of interest as an ordinary `normfactor`, which it may be in a combination."""
    try:
        (constraint,) = components(_configured(_FREE, settings, 1), 1)
    except ValueError:
        # s takes none of these settings, so a fault in them does not keep the file from opening.
        constraint = _FREE
    return SharedParameter("normfactor", constraint)


def components(constraint: Constraint, size: int) -> list[Constraint]:
    """One constraint of scalars for each of `size` components."""
    fields = (np.broadcast_to(x, size).tolist() for x in constraint)
    return [Constraint(*scalars) for scalars in zip(*fields, strict=True)]


def _default(use: Use, settings: dict[str, Node]) -> Constraint:
    if use.kind != "lumi":
        return constraints.HISTFACTORY if use.kind in _SYSTEMATICS else _FREE
    if "auxdata" not in settings or "sigmas" not in settings:
        raise use.node.error("lumi needs auxdata and sigmas among the measurement's parameters")
    return Constraint(nominal=settings["auxdata"].numbers(1, "component"), lower=0.0)


def _totals(uses: list[Use]) -> np.ndarray:
    """The yield and the variance of the samples that carry a name, by place among all bins."""
    total, variance = totals = np.zeros((2, max(use.sample.bins[-1] for use in uses) + 1))
    for kind, _, data, sample in uses:
        sigma = data.numbers(len(sample.bins))
        total[sample.bins] += sample.nominal
        variance[sample.bins] += sigma**2 * ((sigma > 0) | (kind == "staterror"))
    return totals


def bin_errors(poisson: bool, total: np.ndarray, variance: np.ndarray) -> Constraint:
    constraint = constraints.bin_factor(total, variance)
    if not poisson:
        return constraint
    count = constraint.width**-2
    return constraint._replace(kind=constraints.POISSON, auxiliary=count, width=1 / count)


def _configured(constraint: Constraint, settings: dict[str, Node], size: int) -> Constraint:
    """With the measurement's settings in place of the defaults."""
    if not settings:
        return constraint
    if "fixed" in settings and not isinstance(settings["fixed"].value, bool):
        raise settings["fixed"].wrong("true or false")
    fixed = constraint.fixed | ("fixed" in settings and settings["fixed"].value)
    for key, attribute in (("inits", "nominal"), ("auxdata", "auxiliary")):
        if key in settings:
            constraint = constraint._replace(
                **{attribute: settings[key].numbers(size, "component")}
            )
    if constraint.kind == constraints.POISSON and "auxdata" in settings:
        settings["auxdata"].require(
            np.asarray(constraint.auxiliary) >= 0, "a count that is not negative"
        )
    for key in settings.keys() & {"sigmas", "factors"}:
        values = settings[key].numbers(size, "component")
        settings[key].require((values > 0) | fixed, "a number above zero")
        values = np.where(values > 0, values, 1.0)
        constraint = constraint._replace(width=values if key == "sigmas" else 1 / values)
    if "bounds" in settings:
        pairs = [pair.numbers(2, "end") for pair in settings["bounds"].items()]
        if len(pairs) != size:
            raise settings["bounds"].wrong(f"{size} pairs, one for each component")
        lower, upper = np.transpose(pairs)
        settings["bounds"].require(lower <= upper, "the lower bound first")
        constraint = constraint._replace(lower=lower, upper=upper)

    start, lower, upper = constraint.nominal, constraint.lower, constraint.upper
    if np.any(((start < lower) | (start > upper)) & np.logical_not(fixed)):
        node = settings.get("inits") or settings.get("bounds") or settings["name"]
        raise node.error(f"{settings['name'].value!r} starts outside its bounds; correct either")
    lower, upper = np.minimum(lower, start), np.maximum(upper, start)
    return constraint._replace(lower=lower, upper=upper, fixed=fixed | (lower == upper))

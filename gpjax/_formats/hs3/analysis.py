"""From an HS3 file's JSON to a model's description and its observed counts."""

import math
from dataclasses import replace

import numpy as np

from gpjax._formats.hs3.modifiers import SampleEffects, contents
from gpjax._formats.hs3.symbols import Fields, Symbols, by_name, depending_on, look_up, needed
from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.systematics import Sample
from gpjax._formats.workspace.workspace import note_negative_totals
from gpjax._model.constraints import FREE
from gpjax._model.description import Description, Factor, Process, Region, check_size
from gpjax._model.names import abridged

_DISTRIBUTIONS = ("histfactory_dist", "gaussian_dist")


def read_hs3(
    content: object, measurement: str | None, notes: list[str]
) -> tuple[Description, np.ndarray]:
    top = Node(content).fields(("distributions", "analyses", "likelihoods", "data"), None)
    distributions = by_name(top["distributions"])
    for name, fields in distributions.items():
        if (kind := needed(fields, "type")).value not in _DISTRIBUTIONS:
            raise kind.error(
                f"the distribution {name!r} is a {kind.text():.60}; only"
                f" {' and '.join(_DISTRIBUTIONS)} are modelled"
            )
    analysis, likelihood = _analysis(top, measurement, notes)
    models, data = (needed(likelihood, key).items() for key in ("distributions", "data"))
    if len(models) != len(data):
        raise likelihood["data"].wrong(f"one for each of the {len(models)} distributions")

    symbols, datasets = Symbols(top, analysis, distributions, notes), by_name(top["data"])
    found, regions, processes, counts, size = SampleEffects(symbols), list[Region](), [], [], 0
    for model, dataset in zip(models, data, strict=True):
        fields = look_up(distributions, model, "distribution")
        if fields["type"].value != "histfactory_dist":
            raise model.wrong("the name of a histfactory_dist")
        if any(model.value == other.value for other in models[: len(regions)]):
            raise model.error(f"the likelihood has {model.value!r} already")
        region = _region(model.value.removeprefix("model_"), needed(fields, "axes"), size)
        symbols.observables.update(by_name(fields["axes"]))
        bins = size + np.arange(len(region.channels))
        for name, own in needed(fields, "samples").named(("data",), None).items():
            sample = Sample(
                name, str(region.name), len(regions), bins, contents(own["data"], len(bins))
            )
            modifiers = own["modifiers"].items(empty=True) if "modifiers" in own else []
            found.add(sample, modifiers, own["data"].fields((), None).get("errors"))
            processes.append(Process(name, sample.region, sample.nominal, False))
        counts.append(_counts(look_up(datasets, dataset, "data"), region))
        regions.append(region)
        size += len(bins)
    _add_constraints(likelihood, distributions, symbols)

    pois = analysis.get("parameters_of_interest", Node([])).items(empty=True)
    per_channel = found.per_channel([poi.text() for poi in pois])
    formulas = symbols.ordered_formulas()
    description = Description(
        regions, processes, symbols.parameters, found.effects, per_channel, formulas
    )
    description = _with_interest(description, pois, notes)
    note_negative_totals(regions, list(description.processes), notes)
    return description, np.concatenate(counts)


def _analysis(top: Fields, wanted: str | None, notes: list[str]) -> tuple[Fields, Fields]:
    """The analysis and its likelihood. ROOT writes one for its Asimov data first."""
    analyses, likelihoods = (
        top["analyses"].named(("likelihood",), None),
        by_name(top["likelihoods"]),
    )
    pairs = {
        x: (own, look_up(likelihoods, own["likelihood"], "likelihood"))
        for x, own in analyses.items()
    }
    if wanted is not None and wanted not in pairs:
        names = abridged(list(map(repr, pairs)))
        raise top["analyses"].error(f"no analysis is called {wanted!r:.80}; there are {names}")
    if wanted is not None:
        return pairs[wanted]
    words = {
        name: f"{name} {needed(own, 'data').value}".lower() for name, (_, own) in pairs.items()
    }
    name = min(words, key=lambda name: ("asimov" in words[name], "obsdata" not in words[name]))
    if "asimov" in words[name]:
        notes.append(f"/analyses: every analysis has Asimov data, so those of {name!r} stand in")
    return pairs[name]


def _region(name: str, node: Node, before: int) -> Region:
    """`before` counts the bins of the channels so far."""
    axes = node.named((), None)
    sizes = [_bins(axis) for axis in axes.values()]
    try:
        check_size(before + math.prod(sizes))
    except ValueError as error:
        raise node.error(str(error)) from None
    region = Region.histogram(name, math.prod(sizes))
    if len(axes) > 1:
        return region
    ((label, axis),) = axes.items()
    return region._replace(edges=tuple(_edges(axis).tolist()), label=label)


def _bins(axis: Fields) -> int:
    if "edges" in axis:
        count = len(axis["edges"].value) - 1 if isinstance(axis["edges"].value, list) else 0
    else:
        count = needed(axis, "nbins").value
    if type(count) is not int or not 0 < count < 2**63:
        raise (axis.get("edges") or axis["nbins"]).wrong("at least one bin, and a whole number")
    return count


def _edges(axis: Fields) -> np.ndarray:
    if "edges" in axis:
        edges = axis["edges"].numbers()
    else:
        low, high = (needed(axis, key).number() for key in ("min", "max"))
        edges = np.linspace(low, high, _bins(axis) + 1)
    if (np.diff(edges) <= 0).any():
        raise (axis.get("edges") or axis["max"]).wrong("edges that rise")
    return edges


def _counts(fields: Fields, region: Region) -> np.ndarray:
    if (kind := needed(fields, "type")).value != "binned":
        raise kind.wrong('"binned", since only counts are modelled')
    counts = needed(fields, "contents").numbers(len(region.channels))
    fields["contents"].require(counts >= 0, "a count that is not negative")
    if region.edges and "axes" in fields:
        edges = _region("", fields["axes"], 0).edges or ()
        if len(edges) != len(region.edges) or not np.allclose(edges, region.edges, 1e-6, 1e-12):
            raise fields["axes"].error(f"the data's bins are not those of {region.name!r}")
    return counts


def _add_constraints(
    likelihood: Fields, distributions: dict[str, Fields], symbols: Symbols
) -> None:
    """Those that a likelihood lists beside the ones that follow from its modifiers."""
    for reference in likelihood.get("aux_distributions", Node([])).items(empty=True):
        fields = look_up(distributions, reference, "distribution")
        sides = [fields[key].value for key in ("x", "mean") if key in fields]
        name = next((x for x in sides if isinstance(x, str) and x in symbols.parameters), None)
        if name is None:
            raise reference.wrong("a gaussian_dist that constrains a factor or a systematic")
        label, old = symbols.parameters[name]
        symbols.declare(name, reference, label, symbols.gaussian(reference, name, old))


def _with_interest(description: Description, nodes: list[Node], notes: list[str]) -> Description:
    """A lone parameter of interest that only scales its samples is s."""
    parameters, named = dict(description.parameters), {node.value: node for node in nodes}
    pois = tuple(name for name in named if name in parameters)
    for name in (name for name in pois if parameters[name].constraint.kind != FREE):
        raise named[name].error(f"the parameter of interest {name!r} has a constraint")
    for name in (name for name in named if name in description.formulas):
        raise named[name].error(f"the parameter of interest {name!r} is a function")
    if not pois:
        return description
    moving = depending_on(pois, dict(description.formulas))
    effects = [effect for effect in description.effects if effect.parameter in moving]
    scaled = {(effect.process, int(effect.regions)) for effect in effects}
    processes = [
        p._replace(is_signal=(p.name, int(p.regions)) in scaled) for p in description.processes
    ]
    plain = all(isinstance(effect, Factor) and effect.where is True for effect in effects)
    if len(moving) > 1 or len(scaled) < len(effects) or not plain:
        if all(parameters[name].constraint.fixed for name in pois):
            notes.append(f"{nodes[0].place}: every parameter of interest is const, but floats here")
            for name in pois:
                held = parameters[name].constraint
                parameters[name] = parameters[name]._replace(constraint=held._replace(fixed=False))
        return replace(
            description,
            processes=processes,
            parameters=parameters,
            pois=pois,
            strength_name=None if pois[1:] else pois[0],
        )
    (name,) = pois
    return replace(
        description,
        processes=processes,
        spare={name: parameters.pop(name)},
        parameters=parameters,
        effects=[effect for effect in description.effects if effect.parameter != name],
        strength_name=name,
    )

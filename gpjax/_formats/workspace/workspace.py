"""From a workspace's JSON to a model's description and its observed counts."""

from collections import defaultdict

import numpy as np

from gpjax._formats.notes import OnLimits
from gpjax._formats.workspace import modifiers, systematics
from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.modifiers import Modifiers, Use
from gpjax._formats.workspace.parsed import ParsedWorkspace
from gpjax._formats.workspace.systematics import Sample, SampleModifiers
from gpjax._model.description import Description, Process, Region, check_size
from gpjax._model.names import abridged

Fields = dict[str, Node]

_VERSION = "1.0.0"
_SETTINGS = ("inits", "bounds", "auxdata", "sigmas", "factors", "fixed")


def read_workspace(
    content: object, original: ParsedWorkspace, measurement: str | None, notes: list[str]
) -> tuple[Description, np.ndarray]:
    """`content` is that of the `original`, or what a patch has made of it."""
    top = Node(content).fields(("channels", "observations", "measurements", "version"))
    if top["version"].value != _VERSION:
        raise top["version"].wrong(f'"{_VERSION}"')
    config = _measurement(top["measurements"], measurement).fields(("poi", "parameters"))
    settings = config["parameters"].named((), _SETTINGS, empty=True)
    channels = {
        name: fields["samples"].named(("data", "modifiers"))
        for name, fields in top["channels"].named(("samples",)).items()
    }
    sizes = [len(next(iter(samples.values()))["data"].items()) for samples in channels.values()]
    check_size(sum(sizes))

    poi = config["poi"].text()
    samples, listed, uses = _samples(channels, sizes, original, notes)
    processes = [
        Process(sample.name, sample.region, sample.nominal, (poi, "normfactor") in own.places)
        for sample, own in zip(samples, listed, strict=True)
    ]
    _check_poi(config["poi"], uses.pop(poi, []), settings.get(poi, {}), notes)
    spare = {poi: modifiers.as_a_factor(settings.get(poi, {}))} if poi else {}
    found = Modifiers(notes)
    for name, group in uses.items():
        found.add(name, group, settings.get(name, {}))
    regions = list(map(Region.histogram, channels, sizes))
    note_negative_totals(regions, processes, notes)
    order = {name: place for place, name in enumerate(uses)}
    description = Description(
        regions,
        processes,
        found.parameters,
        [*found.effects, *systematics.effects(samples, listed, order)],
        found.per_channel,
        strength_name=poi or None,
        spare=spare,
    )
    return description, _observed(top["observations"], dict(zip(channels, sizes, strict=True)))


def _measurement(node: Node, wanted: str | None) -> Node:
    listed = [item.fields(("name", "config")) for item in node.items()]
    for fields in listed:
        if wanted is None or fields["name"].text() == wanted:
            return fields["config"]
    names = abridged([repr(fields["name"].value) for fields in listed])
    raise node.error(f"no measurement is called {wanted!r:.80}; there are {names}")


def _samples(
    channels: dict[str, dict[str, Fields]],
    sizes: list[int],
    original: ParsedWorkspace,
    notes: list[str],
) -> tuple[list[Sample], list[SampleModifiers], dict[str, list[Use]]]:
    """The samples, each one's modifiers, and the uses of each modifier's name."""
    uses: dict[str, list[Use]] = defaultdict(list)
    samples, listed, ends, seen = [], [], np.cumsum(sizes), set[tuple[str, str]]()
    for region, (channel, given) in enumerate(channels.items()):
        size = sizes[region]
        bins = np.arange(ends[region] - size, ends[region])
        for name, fields in given.items():
            samples.append(Sample(name, channel, region, bins, fields["data"].numbers(size)))
            listed.append(original.modifiers(fields["modifiers"], size))
            places = listed[-1].places
            if len(places) < len(fields["modifiers"].value):
                _note_repeats(fields["modifiers"], notes)
            for key in sorted(places.keys() - seen, key=places.__getitem__):
                uses[key[0]].append(_use(fields["modifiers"].item(places[key]), samples[-1]))
                if key[1] in systematics.KINDS:
                    seen.add(key)
    return samples, listed, dict(uses)


def _use(item: Node, sample: Sample) -> Use:
    fields = item.fields(("name", "type", "data"))
    kind = fields["type"].value
    if kind not in modifiers.SETTINGS:
        raise fields["type"].wrong(f"one of {', '.join(modifiers.SETTINGS)}")
    if kind in ("lumi", "normfactor", "shapefactor") and fields["data"].value is not None:
        raise fields["data"].wrong(f"null for a {kind}")
    return Use(kind, item, fields["data"], sample)


def _note_repeats(node: Node, notes: list[str]) -> None:
    earlier: dict[tuple[str, str], object] = {}
    for item in node.items():
        name, kind, data = (item.value.get(key) for key in ("name", "type", "data"))
        if earlier.get((name, kind), data) != data:
            notes.append(
                f"{item.place}: the sample has {name!r} twice; as in pyhf, the last counts"
            )
        earlier[name, kind] = data


def note_negative_totals(regions: list[Region], processes: list[Process], notes: list[str]) -> None:
    totals = [np.zeros(len(region.channels)) for region in regions]
    for process in (process for process in processes if not process.is_signal):
        totals[int(process.regions)] += process.yields
    pairs = zip(regions, totals, strict=True)
    if negative := [x.channels[i] for x, total in pairs for i in np.flatnonzero(total < 0)]:
        notes.append(
            f"the backgrounds add up to less than zero in {abridged(negative)}; wherever a bin's"
            " total is negative it counts as zero, as with pyhf's clip_bin_data=0"
        )


def _check_poi(poi: Node, uses: list[Use], settings: Fields, notes: list[str]) -> None:
    """If no sample carries it, the workspace has no signal, which is no error in reading."""
    for use in (use for use in uses if use.kind != "normfactor"):
        raise poi.error(
            f"the parameter of interest {poi.value!r} is a {use.kind} at {use.node.place};"
            " it must be a normfactor on the signal's samples"
        )
    if not uses:
        return
    if "fixed" in settings and settings["fixed"].value is True:
        notes.append(f"{settings['fixed'].place}: {poi.value!r} is s, which is never fixed")
    match settings["bounds"].value if "bounds" in settings else None:
        case [[int(lower) | float(lower), _]] if lower != 0:
            note = (
                f"{settings['bounds'].place}: {poi.value!r} is s, which a limit bounds at 0, where"
                f" pyhf would bound it at {lower}; the two limits may differ"
            )
            notes.append(OnLimits(note))


def _observed(node: Node, sizes: dict[str, int]) -> np.ndarray:
    observations, counts = node.named(("data",)), []
    for name, size in sizes.items():
        if name not in observations:
            raise node.error(f"there is no observation for the channel {name!r}")
        data = observations[name]["data"]
        counts.append(data.numbers(size))
        data.require(counts[-1] >= 0, "a count that is not negative")
    return np.concatenate(counts)

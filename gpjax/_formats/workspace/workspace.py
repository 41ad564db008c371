"""From a workspace's JSON to a model's description and its observed counts."""

from collections import defaultdict

import numpy as np

from gpjax._formats.workspace import modifiers
from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.modifiers import Modifiers, Sample, Use
from gpjax._model.description import Description, Process, Region, check_size
from gpjax._model.names import abridged

Fields = dict[str, Node]

_VERSION = "1.0.0"
_SETTINGS = ("inits", "bounds", "auxdata", "sigmas", "factors", "fixed")


def read_workspace(
    content: object, measurement: str | None, notes: list[str]
) -> tuple[Description, np.ndarray]:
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
    processes, uses = _samples(channels, sizes, poi, notes)
    _check_poi(config["poi"], uses.pop(poi, []), settings.get(poi, {}), notes)
    spare = {poi: modifiers.as_a_factor(settings.get(poi, {}))} if poi else {}
    found = Modifiers(notes)
    for name, group in uses.items():
        found.add(name, group, settings.get(name, {}))
    regions = list(map(Region.histogram, channels, sizes))
    description = Description(
        regions,
        processes,
        found.parameters,
        found.effects,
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
    channels: dict[str, dict[str, Fields]], sizes: list[int], poi: str, notes: list[str]
) -> tuple[list[Process], dict[str, list[Use]]]:
    """The samples as processes, and the uses of each modifier's name."""
    uses: dict[str, list[Use]] = defaultdict(list)
    processes, negative, ends = [], [], np.cumsum(sizes)
    for region, (channel, samples) in enumerate(channels.items()):
        size = sizes[region]
        bins, background = np.arange(ends[region] - size, ends[region]), np.zeros(size)
        for name, fields in samples.items():
            sample = Sample(name, channel, region, bins, fields["data"].numbers(size))
            own = _modifiers(fields["modifiers"], sample, notes)
            for (modifier, _), use in own.items():
                uses[modifier].append(use)
            is_signal = (poi, "normfactor") in own
            processes.append(Process(name, region, sample.nominal, is_signal))
            background += 0.0 if is_signal else sample.nominal
        names = Region.histogram(channel, size).channels
        negative += [names[i] for i in np.flatnonzero(background < 0)]
    if negative:
        notes.append(
            f"the backgrounds add up to less than zero in {abridged(negative)}; wherever a bin's"
            " total is negative it counts as zero, as with pyhf's clip_bin_data=0"
        )
    return processes, dict(uses)


def _modifiers(node: Node, sample: Sample, notes: list[str]) -> dict[tuple[str, str], Use]:
    own: dict[tuple[str, str], Use] = {}
    for item in node.items(empty=True):
        fields = item.fields(("name", "type", "data"))
        name, kind = fields["name"].text(), fields["type"].text()
        if kind not in modifiers.SETTINGS:
            raise fields["type"].wrong(f"one of {', '.join(modifiers.SETTINGS)}")
        if kind in ("lumi", "normfactor", "shapefactor") and fields["data"].value is not None:
            raise fields["data"].wrong(f"null for a {kind}")
        if (name, kind) in own and own[name, kind].data.value != fields["data"].value:
            notes.append(
                f"{item.place}: the sample has {name!r} twice; as in pyhf, the last counts"
            )
        own[name, kind] = Use(kind, item, fields["data"], sample)
    return own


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
            notes.append(
                f"{settings['bounds'].place}: {poi.value!r} is s, which a limit bounds at 0, where"
                f" pyhf would bound it at {lower}; the two limits may differ"
            )


def _observed(node: Node, sizes: dict[str, int]) -> np.ndarray:
    observations, counts = node.named(("data",)), []
    for name, size in sizes.items():
        if name not in observations:
            raise node.error(f"there is no observation for the channel {name!r}")
        data = observations[name]["data"]
        counts.append(data.numbers(size))
        data.require(counts[-1] >= 0, "a count that is not negative")
    return np.concatenate(counts)

"""From a workspace's JSON to a model and its observed counts."""

from collections import defaultdict
from typing import Any

import numpy as np

from gpjax._formats.workspace import modifiers
from gpjax._formats.workspace.document import Node
from gpjax._formats.workspace.modifiers import Sample, Use
from gpjax._model import constraints
from gpjax._model.builder import Builder, Column, check_size
from gpjax._model.shared import Outline, abridged, bin_names

Fields = dict[str, Node]

_VERSION = "1.0.0"
_SETTINGS = ("inits", "bounds", "auxdata", "sigmas", "factors", "fixed")


def read_workspace(
    content: Any, measurement: str | None, notes: list[str]
) -> tuple[Builder, Outline, np.ndarray]:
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

    builder = Builder(sizes, max(map(len, channels.values())))
    poi = config["poi"].text()
    uses, roles = _add_samples(builder, channels, poi, notes)
    _check_poi(config["poi"], uses)
    for name, group in uses.items():
        modifiers.check_sharing(name, group)
    del uses[poi]
    check_size(sum(sizes), sum(map(modifiers.count_shared, uses.values())))

    free = []
    for name, group in uses.items():
        constraint = modifiers.add(builder, group, settings.get(name, {}))
        if constraint.kind == constraints.FREE and not np.all(constraint.fixed):
            free.append(name)
    outline = Outline(
        bin_names(list(channels), sizes),
        tuple(dict.fromkeys(name for name, is_signal in roles if is_signal)),
        tuple(dict.fromkeys(name for name, is_signal in roles if not is_signal)),
        tuple((name, group[0].kind) for name, group in uses.items()),
        tuple(free),
    )
    return builder, outline, _observed(top["observations"], dict(zip(channels, sizes, strict=True)))


def _measurement(node: Node, wanted: str | None) -> Node:
    listed = [item.fields(("name", "config")) for item in node.items()]
    for fields in listed:
        if wanted is None or fields["name"].text() == wanted:
            return fields["config"]
    names = abridged([repr(fields["name"].value) for fields in listed])
    raise node.error(f"no measurement is called {wanted!r:.80}; there are {names}")


def _add_samples(
    builder: Builder, channels: dict[str, dict[str, Fields]], poi: str, notes: list[str]
) -> tuple[dict[str, list[Use]], list[tuple[str, bool]]]:
    """Returns the uses of each modifier's name, and which samples are signal."""
    uses: dict[str, list[Use]] = defaultdict(list)
    roles, first = [], 0
    for region, (channel, samples) in enumerate(channels.items()):
        size = builder.sizes[region]
        background = np.zeros(size)
        for row, (name, fields) in enumerate(samples.items()):
            column = Column(row, region, np.arange(first, first + size))
            sample = Sample(channel, column, fields["data"].numbers(size))
            own = _modifiers(fields["modifiers"], sample, notes)
            for (modifier, _), use in own.items():
                uses[modifier].append(use)
            is_signal = (poi, "normfactor") in own
            builder.process(column, sample.nominal, is_signal)
            roles.append((name, is_signal))
            background += 0.0 if is_signal else sample.nominal
        for i in np.flatnonzero(background < 0):
            raise ValueError(
                f"/channels/{region}: the backgrounds of {channel!r} add up to {background[i]:g}"
                f" in bin {i}; a count cannot have a negative mean"
            )
        first += size
    return dict(uses), roles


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


def _check_poi(poi: Node, uses: dict[str, list[Use]]) -> None:
    name = poi.value
    factors = [key for key, group in uses.items() if group[0].kind == "normfactor"]
    hint = f" (the normfactors are {abridged(factors)})" if factors else ""
    if not name:
        raise poi.error(
            f"the measurement has no parameter of interest; name the signal's normfactor{hint}"
        )
    if name not in uses:
        raise poi.error(
            f"no sample carries the parameter of interest {name!r}, so the workspace is"
            f" background-only; add a signal with --patch, or with patch= in Python{hint}"
        )
    for use in (use for use in uses[name] if use.kind != "normfactor"):
        raise poi.error(
            f"the parameter of interest {name!r} is a {use.kind} at {use.node.place};"
            " it must be a normfactor on the signal's samples"
        )
    if not any((use.sample.nominal > 0).any() for use in uses[name]):
        raise poi.error(f"there is no signal: the samples that carry {name!r} are empty")


def _observed(node: Node, sizes: dict[str, int]) -> np.ndarray:
    observations, counts = node.named(("data",)), []
    for name, size in sizes.items():
        if name not in observations:
            raise node.error(f"there is no observation for the channel {name!r}")
        data = observations[name]["data"]
        counts.append(data.numbers(size))
        data.require(counts[-1] >= 0, "a count that is not negative")
    return np.concatenate(counts)

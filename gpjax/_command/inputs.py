"""From files and flags to one model: read, combine and edit."""

import argparse
import contextlib
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.commentary import stage
from gpjax._analysis.facts import Analysis
from gpjax._command.edits import Changes, WrongFlag, edit
from gpjax._formats import members
from gpjax._formats.parts import FilePart, read_parts
from gpjax._formats.read import Rooms, Source, load, read_alike
from gpjax._formats.table.rows import table_from
from gpjax._formats.workspace.patches import Patch, Patchset
from gpjax._notices import Refusal, warn

# The formats that each flag is for.
_TAKEN_BY = {
    "mass": ("datacard",),
    "patch": ("workspace",),
    "measurement": ("workspace", "hs3"),
    "prior": ("table",),
}


@dataclass(eq=False)
class BlindParts(UserWarning):
    labels: tuple[str, ...]

    def __str__(self) -> str:
        return f"the combination is blind, as there are no counts in {', '.join(self.labels)}"


@dataclass(eq=False)
class CountedTwice(UserWarning):
    first: str
    second: str

    def __str__(self) -> str:
        return f"{self.first} and {self.second} are one file, so its data count twice"


class Reading(NamedTuple):
    """The flags that say how to read one file."""

    mass: float | None = None
    patch: str | Patch | Patchset | None = None
    point: str | None = None
    measurement: str | None = None
    prior: str | None = None


class InputFile(NamedTuple):
    label: str
    source: Source
    reading: Reading
    patchset: Patchset | None = None  # the one that came with it in an archive

    def __str__(self) -> str:
        flags = (
            f"{flag} {value:.10g}"
            if flag == "mass"
            else f"{flag} {getattr(value, 'origin', value)}"
            for flag, value in self.reading._asdict().items()
            if value is not None
        )
        return f"{self.source.path} ({', '.join([self.source.kind, *flags])})"


class Inputs(NamedTuple):
    model: gpjax.Model
    observed: np.ndarray | None
    files: list[InputFile]
    changes: Changes

    def lines(self) -> list[tuple[str, str]]:
        """Labelled lines that say how the model was made from the files."""
        parts = [("part", f"{file.label} = {file}") for file in self.files if file.label]
        return parts + self.changes.lines()


def paths(options: argparse.Namespace) -> list[str]:
    """Every file that the arguments name."""
    return [_split_label(text)[1] for text in [*options.files, *(options.patch or ())]]


def read(options: argparse.Namespace) -> Inputs:
    """The one model that the files make, as the flags edit it."""
    files = _files(options)
    if not files[0].label:
        whole = read_file(files[0].source, files[0].reading, rooms={})
        analysis, changes = edit(whole, options, options.freeze)
        return Inputs(*analysis, files, changes)

    stage("combining")
    parts, whole = _combined(files, options.separate or ())
    analysis, changes = edit(whole, options, options.freeze)
    owners = defaultdict(list)
    for label, (model, _) in parts.items():
        for parameter in model.parameters:
            owners[parameter.name].append(label)
    final = {p.name for p in analysis[0].parameters}
    shared = {name: labels for name, labels in owners.items() if name in final and labels[1:]}
    own = {name for model, _ in parts.values() for name in model.groups["per_channel"]}
    apart = [
        name
        for name, labels in owners.items()
        if name not in own and any(f"{label}/{name}" in final for label in labels)
    ]
    changes = changes._replace(shared=shared, separate=options.separate and apart)
    return Inputs(*analysis, files, changes)


def _combined(
    files: list[InputFile], separate: Sequence[str]
) -> tuple[dict[str, Analysis], Analysis]:
    """The parts by their labels, and the whole."""
    given = {file.label: _part(file.source, file.reading) for file in files}
    parts: dict[str, Any] = read_parts(given, separate)
    try:
        model, observed = gpjax.combine(parts, separate=separate)
    except Refusal:
        raise
    except ValueError as error:
        # If the parts fail without the flag too, that is the error to show.
        with contextlib.suppress(Refusal):
            gpjax.combine(parts)
        raise WrongFlag(f"--separate: {error}") from None
    blind = [label for label, (_, counts) in parts.items() if counts is None]
    if 0 < len(blind) < len(parts):
        warn(BlindParts(tuple(blind)))
    return parts, (model, None if observed is None else np.asarray(observed))


def read_file(source: Source, reading: Reading, rooms: Rooms) -> Analysis:
    """`gpjax.read`, with the flags that only a table takes. Models share `rooms`' padding."""
    if not isinstance(part := _part(source, reading), FilePart):
        return part
    return read_alike(rooms, source, patch=part.patch, mass=part.mass, measurement=part.measurement)


def _part(source: Source, reading: Reading) -> FilePart | Analysis:
    """A table is read at once."""
    mass, patch, point, measurement, prior = reading
    if source.kind == "table" and (mass, patch, measurement) == (None, None, None):
        return table_from(source.data, source.path, prior, point)
    if prior is not None and source.kind != "table":
        raise ValueError(f"{source.path}: a {source.kind} sets its own priors; leave --prior out")
    if point is not None and patch is None:
        raise ValueError("--point picks a point of a patchset; add --patch FILE")
    chosen = patch if point is None else (patch, point)
    return FilePart(source, patch=chosen, mass=mass, measurement=measurement)


def require_signal(inputs: Inputs, command: str) -> None:
    if not facts.has_signal(inputs.model):
        raise ValueError(no_signal_message(inputs, command))


def require_counts(inputs: Inputs, result: str) -> np.ndarray:
    if inputs.observed is None:
        subject = "the file has" if len(inputs.files) == 1 else "one of the files has"
        raise ValueError(
            f"{subject} no observed counts, which {result} needs; --blind gives what"
            " a blind analysis expects, and --asimov S makes data"
        )
    return inputs.observed


def no_signal_message(inputs: Inputs, command: str) -> str:
    if inputs.changes.kept is not None:
        return "the channels that --only keeps have no signal; keep one that has some"
    if inputs.changes.masked is not None and inputs.model.signal.any():
        return "--mask leaves no channel that has a signal"
    for file in inputs.files:
        if file.patchset is not None and file.reading.patch is None:
            return (
                f"{file.source.path} has no signal by itself. Choose one with --point, from"
                f" {file.patchset.listing()}"
            )
    names = [file.source.path for file in inputs.files]
    subject = f"{names[0]} has" if len(names) == 1 else f"the {len(names)} files have"
    hint = f"its signal region: gpjax {command} SIGNAL_REGION {shlex.join(names)}"
    if any(file.source.kind == "workspace" for file in inputs.files):
        return (
            f"{subject} no signal: no sample carries the parameter of interest. Add a signal to a"
            f" background-only workspace with --patch FILE, or combine a control region with {hint}"
        )
    return f"{subject} no signal. Combine a control region with {hint}"


def _split_label(text: str) -> tuple[str, str]:
    """The label and the path in `label=FILE`. The name of a file that exists is never split."""
    label, _, path = text.partition("=")
    if label and path and not os.path.lexists(text) and not os.path.dirname(label):
        return label, path
    return "", text


def _files(options: argparse.Namespace) -> list[InputFile]:
    """Each file with its label, and the flags that it takes. A lone file needs no label."""
    labels, sources = list[str](), list[Source]()
    for place, text in enumerate(options.files, 1):
        label, path = _split_label(text)
        label = label or (f"ch{place}" if len(options.files) > 1 else "")
        if label in labels:
            raise ValueError(f"two files have the label {label!r}; give each its own: label=FILE")
        stage(f"reading {path}")
        labels.append(label)
        sources.append(load(path))
    if options.member is not None and all(source.kind != "archive" for source in sources):
        raise ValueError("--member picks a likelihood in an archive, and no file is one")
    found = [unpacked(source, options.member, options.point) for source in sources]
    sources = [member.source for member in found]
    if options.separate and len(sources) == 1:
        raise ValueError("--separate keeps apart the parameters of several files; one is given")

    patches = dict(map(_split_label, options.patch or ()))
    if len(patches) < len(options.patch or ()):
        raise ValueError(
            "--patch is given twice; join the patches' operations in one file, or give each to"
            " its own part: --patch label=FILE"
        )
    for label in patches.keys() - {"", *labels}:
        raise ValueError(f"--patch {label}={patches[label]} names neither a file nor a part")
    given = Reading(
        options.mass, patches.get(""), options.point, options.measurement, options.prior
    )
    readings = [given] if len(sources) == 1 else _share_out(given, sources)
    files = []
    for label, (_, source, patchset), reading in zip(labels, found, readings, strict=True):
        patch = patches.get(label, reading.patch)
        patch = patchset if patch is None and options.point is not None else patch
        files.append(InputFile(label, source, reading._replace(patch=patch), patchset))
    if len(files) > 1:
        files = _share_out_point(options.point, files)
    _warn_of_copies(files)
    return files


def unpacked(source: Source, member: str | None, point: str | None = None) -> members.Member:
    """The chosen likelihood of an archive, or any other file as it is."""
    if source.kind == "archive":
        return members.pick(source, member, point)
    return members.Member(source.path, source)


def _share_out(given: Reading, sources: list[Source]) -> list[Reading]:
    """Each flag goes to the files of its format."""
    flags, kinds = given._asdict(), {source.kind for source in sources}
    for flag, takers in _TAKEN_BY.items():
        if flags[flag] is not None and kinds.isdisjoint(takers):
            raise ValueError(f"--{flag} is for a {takers[0]}, and none of the files is one")
    return [
        Reading(**{flag: flags[flag] for flag, kind in _TAKEN_BY.items() if source.kind in kind})
        for source in sources
    ]


def _share_out_point(point: str | None, files: list[InputFile]) -> list[InputFile]:
    """The point goes to the patched workspaces, or if there are none to the JSON tables."""
    takers = [file for file in files if file.reading.patch is not None] or [
        file
        for file in files
        if file.source.kind == "table" and re.match(rb"\W*{", file.source.data)
    ]
    if point is not None and not takers:
        raise ValueError("--point picks a point of a patchset; add --patch FILE")
    return [
        file._replace(reading=file.reading._replace(point=point)) if file in takers else file
        for file in files
    ]


def _warn_of_copies(files: list[InputFile]) -> None:
    first: dict[str, str] = {}
    for file in files:
        label = first.setdefault(os.path.realpath(file.source.path), file.label)
        if label != file.label:
            warn(CountedTwice(label, file.label))

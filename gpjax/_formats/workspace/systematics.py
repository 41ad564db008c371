"""`normsys` and `histosys`, of which a published workspace has thousands, read as arrays."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from gpjax._formats.workspace.document import LARGEST, Node
from gpjax._model.description import Morphing, NormSys

KINDS = ("normsys", "histosys")
# Stands for a normsys factor of zero, which has no logarithm. The interpolation is at its limit.
TINY_FACTOR = 1e-30


class Sample(NamedTuple):
    """One process in one of the file's channels. `bins` are its places among all the bins."""

    name: str
    channel: str
    region: int
    bins: np.ndarray
    nominal: np.ndarray


class Variations(NamedTuple):
    """One sample's modifiers of one kind: their `names`, and `sides` [2, names × values]."""

    names: list[str]
    sides: np.ndarray


class SampleModifiers(NamedTuple):
    """`places` has each modifier's place in the list, by name and type; the last of two counts."""

    places: dict[tuple[str, str], int]
    normsys: Variations
    histosys: Variations


def sample_modifiers(node: Node, size: int) -> SampleModifiers:
    """Nodes are slow to make, so the list is walked with them only to say where it is wrong."""
    try:
        return _in_bulk(node.value, size)
    except (LookupError, OverflowError, TypeError, ValueError):
        for item in node.items(empty=True):
            _check(item, size)
        raise node.wrong("a list of modifiers") from None


def _in_bulk(items: Any, size: int) -> SampleModifiers:
    places = {(item["name"], item["type"]): i for i, item in enumerate(items)}
    types = set(map(type, chain.from_iterable(places)))
    if not isinstance(items, list) or types - {str} or set(map(len, items)) - {3}:
        raise ValueError

    def variations(kind: str, *keys: str) -> Variations:
        own = {name: items[i]["data"] for (name, its), i in places.items() if its == kind}
        values = [data[key] for key in keys for data in own.values()]
        if kind == "histosys":
            if set(map(len, values)) - {size}:
                raise ValueError
            values = list(chain.from_iterable(values))
        if set(map(type, values)) - {int, float} or set(map(len, own.values())) - {2}:
            raise ValueError
        sides = np.array(values, float).reshape(2, -1)
        if not (abs(sides) < LARGEST).all() or kind == "normsys" and (sides < 0).any():
            raise ValueError
        return Variations(list(own), sides)

    return SampleModifiers(
        places, variations("normsys", "hi", "lo"), variations("histosys", "hi_data", "lo_data")
    )


def _check(item: Node, size: int) -> None:
    fields = item.fields(("name", "type", "data"))
    _, kind = fields["name"].text(), fields["type"].text()
    if kind == "normsys":
        for side in fields["data"].fields(("hi", "lo")).values():
            if side.number() < 0:
                raise side.wrong("a factor that is not negative")
    elif kind == "histosys":
        for side in fields["data"].fields(("hi_data", "lo_data")).values():
            side.numbers(size)


def effects(
    samples: Sequence[Sample], found: Sequence[SampleModifiers], order: Mapping[str, int]
) -> list[NormSys | Morphing]:
    """Those that change a yield. `order` has each parameter's place."""
    sizes = np.array([len(sample.nominal) for sample in samples])
    factors = [own.normsys._replace(sides=np.fmax(own.normsys.sides, TINY_FACTOR)) for own in found]
    shifts = [
        Variations(names, sides - np.tile(sample.nominal, len(names)))
        for sample, (_, _, (names, sides)) in zip(samples, found, strict=True)
    ]
    return [
        *(NormSys(*x) for x in _grouped(samples, factors, np.ones_like(sizes), 1.0, order)),
        *(Morphing(*x) for x in _grouped(samples, shifts, sizes, 0.0, order)),
    ]


def _grouped(
    samples: Sequence[Sample],
    variations: Sequence[Variations],
    sizes: np.ndarray,
    idle: float,
    order: Mapping[str, int],
) -> Iterator[tuple[str, list[str], np.ndarray, np.ndarray, np.ndarray]]:
    """The fields of each parameter's effect, less the samples whose values are all `idle`."""
    names = list(chain.from_iterable(own.names for own in variations))
    if not names:
        return
    sample = np.repeat(np.arange(len(samples)), [len(own.names) for own in variations])
    sides, sizes = np.hstack([own.sides for own in variations]), sizes[sample]
    first = np.cumsum(sizes) - sizes
    key = np.fromiter(map(order.__getitem__, names), int)

    moving = np.flatnonzero(np.logical_or.reduceat((sides != idle).any(axis=0), first))
    entries = moving[np.argsort(key[moving], kind="stable")]
    sample, key, sizes = sample[entries], key[entries], sizes[entries]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    up, down = sides[:, np.repeat(first[entries] - starts[:-1], sizes) + np.arange(starts[-1])]
    regions = np.array([own.region for own in samples])[sample]
    processes = np.array([own.name for own in samples], object)[sample].tolist()
    for i, j in pairwise(np.flatnonzero(np.diff(key, prepend=-1, append=-1)).tolist()):
        values = slice(starts[i], starts[j])
        yield names[entries[i]], processes[i:j], regions[i:j], up[values], down[values]

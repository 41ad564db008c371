"""The way in for readers that still drive `builder.Builder`."""

from collections.abc import Sequence
from typing import NamedTuple

from gpjax._likelihood.joint.joint import Joint
from gpjax._model import model, names
from gpjax._model.description import Region
from gpjax._model.names import abridged  # noqa: F401


class Outline(NamedTuple):
    channels: tuple[str, ...]
    signals: tuple[str, ...]
    backgrounds: tuple[str, ...]
    nuisances: tuple[tuple[str, str], ...]
    free: tuple[str, ...]


def bin_names(regions: Sequence[str], sizes: Sequence[int]) -> tuple[str, ...]:
    return sum((Region.histogram(*x).channels for x in zip(regions, sizes, strict=True)), ())


def SharedModel(joint: Joint, old: Outline) -> model.Model:
    free = tuple(map(int, joint.parameters.free.nonzero()[0][: len(old.free)]))
    regions = tuple((name, i, i + 1) for i, name in enumerate(old.channels))
    outline = names.Outline(
        *(old.channels, regions, (), old.signals, old.backgrounds, b""),
        *(old.free, (4,) * len(free), free, (), old.nuisances, bool(free)),
    )
    return model.SharedModel(joint, outline)

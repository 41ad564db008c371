"""A model by its names: channels, processes, parameters, and what each does to which process.

Readers and constructors produce a `Description`, `editing` transforms it, and `lay_out` turns it
into arrays. Any number in it may be traced, unless its field says otherwise.

Channels come in regions, as the bins of one histogram do. An entry names its `regions` by their
places in `Description.regions`, as one integer or an array of them. Its values are scalars, or run
over those regions ("per region") or over all their channels in turn ("per channel").
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import numpy as np

from gpjax._model.constraints import FREE, Constraint, Values
from gpjax._numerics.arrays import AnyArray

MAX_CHANNELS = MAX_NUISANCES = 2_000

Regions = int | np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameter:
    """One scalar parameter of a model, as `model.parameters` lists it.

    Arguments:
        name: Its name, by which `model.freeze` knows it.
        nominal: The peak of its constraint, or a free factor's start value.
        sigma: The width of its constraint, or None for a free factor.
        lower: The least value that a fit may give it.
        upper: The greatest value that a fit may give it.
        frozen: Whether every method holds it at one value.

    Returns:
        An immutable pytree, whose name is static.
    """

    name: str = field(metadata={"static": True})
    nominal: float
    sigma: float | None
    lower: float
    upper: float
    frozen: bool


class Region(NamedTuple):
    """Channels that share their normalisations. `name` is None if they are no histogram's bins.

    A histogram may give the `edges` of its bins, which are never traced, and its axis's `label`.
    """

    name: str | None
    channels: tuple[str, ...]
    edges: tuple[float, ...] | None = None
    label: str = ""

    @classmethod
    def histogram(cls, name: str, size: int = 1) -> "Region":
        """A file's channel. With one bin it is a counting channel."""
        return cls(name, (name,) if size == 1 else tuple(f"{name}[{i}]" for i in range(size)))


class Process(NamedTuple):
    """A process's `yields` per channel, before any effect. A name may recur in other regions.

    Combine keeps a morphed template above `floor`, and then restores its `total` if that is not 0.
    """

    name: str
    regions: Regions
    yields: Values
    is_signal: bool
    floor: float | None = None
    total: float = 0.0


class SharedParameter(NamedTuple):
    """A parameter that may move any channel. `label` is its type in the file's own word."""

    label: str
    constraint: Constraint


class Expression(NamedTuple):
    """A hashable JAX function of scalars, and the shared parameters or formulas that it takes.

    It takes its `constants` first. It gives a scalar, or else one value for each of the `channels`,
    which count across all regions.
    """

    function: Callable[..., jax.Array]
    arguments: tuple[str, ...]
    constants: tuple[AnyArray, ...] = ()
    channels: np.ndarray | None = None


class LogNormal(NamedTuple):
    """Combine's factor, from its logarithms at θ = ±1, per region. `log_down` is -`log_up` if None.

    Here and in `NormSys` and `Morphing`, `process` may list a name for each of `regions`, as the
    columns of a card's line do.
    """

    parameter: str
    process: str | Sequence[str]
    regions: Regions
    log_up: Values
    log_down: Values | None = None


class NormSys(NamedTuple):
    """HistFactory's factor, from its known values at θ = ±1, per region."""

    parameter: str
    process: str | Sequence[str]
    regions: Regions
    up: Values
    down: Values


class Morphing(NamedTuple):
    """Shifts of the yields, or of their logarithms, per channel.

    The shift is θ × `up` above `width`, and -θ × `down` below -`width`, with a smooth join.
    """

    parameter: str
    process: str | Sequence[str]
    regions: Regions
    up: Values
    down: Values
    width: float = 1.0
    logarithmic: bool = False


class Factor(NamedTuple):
    """The value of a parameter or a formula as a factor, in the channels `where` it applies."""

    parameter: str
    process: str
    regions: Regions
    where: bool | AnyArray = True


SharedEffect = LogNormal | NormSys | Morphing | Factor


class ChannelEffect(NamedTuple):
    """What each channel's own θ does to a process in `channels`, which count across all regions.

    shift    adds θ × `values` to the yield
    log      adds θ × `values` to its logarithm
    factor   multiplies it by θ
    pooled   adds θ × √Σ `values` to the channel's total: the variances of all processes, each
             times the square of its shared factors. A channel has one such θ at most.
    """

    kind: Literal["shift", "log", "factor", "pooled"]
    process: str
    channels: np.ndarray
    values: Values = 1.0


class ChannelParameters(NamedTuple):
    """One parameter for each of `channels`, by `names`, which moves that channel alone.

    The fields of `constraint` are scalars or run over `channels`. Each effect is on some of those
    channels. `title` and `label` stand for them all when a model is printed. With a `correlation`
    matrix the constraints are Gaussian, and the effects are "shift" or "log".
    """

    title: str
    label: str
    names: tuple[str, ...]
    channels: np.ndarray
    constraint: Constraint
    effects: tuple[ChannelEffect, ...]
    correlation: AnyArray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """A whole model.

    A formula comes after the formulas that it takes. `groups` may name parameters that the model
    lacks. `kept` marks the channels that a selection has left; the others only serve to normalise
    the templates that they are part of. Fits ignore the `masked` channels.

    Without `pois`, the one parameter of interest is s, which scales every signal and has the
    bounds and the start of `strength`. With them it is those of `parameters`, which act through
    `effects` like any other, and `is_signal` is only a label.

    `strength_name` is what a file calls s. The `spare` parameters move nothing here, but may in a
    combination: a card's `param` for another card's factor, or a workspace's own settings for s.
    """

    regions: Sequence[Region]
    processes: Sequence[Process]
    parameters: Mapping[str, SharedParameter] = field(default_factory=dict)
    effects: Sequence[SharedEffect] = ()
    per_channel: Sequence[ChannelParameters] = ()
    formulas: Mapping[str, Expression] = field(default_factory=dict)
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    kept: np.ndarray | None = None
    masked: np.ndarray | None = None
    strength: Constraint = Constraint(FREE, nominal=1.0)
    pois: tuple[str, ...] | None = None
    strength_name: str | None = None
    spare: Mapping[str, SharedParameter] = field(default_factory=dict)


def check_size(channels: int, nuisances: int = 0) -> None:
    for count, limit, what in (
        (channels, MAX_CHANNELS, "channels"),
        (nuisances, MAX_NUISANCES, "nuisances that are not per channel"),
    ):
        if count > limit:
            raise ValueError(
                f"the model has {count:,} {what}; with shared uncertainties the limit is {limit:,}"
            )

"""The kinds of uncertainty that `Model.from_processes` takes.

Each maps the names of the processes that it moves to a scalar, or to one value per channel.
The values may be traced.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpjax._model import checks, constraints
from gpjax._model.builder import Builder
from gpjax._model.checks import Fault
from gpjax._model.nuisance import Nuisance, Process
from gpjax._numerics.arrays import namespace

__all__ = ["Free", "PerChannel", "Scale", "Shape", "Sideband"]

# A sideband's factors are often rounded to two or three digits.
_ROUNDED = 0.01


@dataclass(frozen=True, eq=False)
class Scale(Nuisance):
    """Factors on the yields at θ = +1 and −1, for a standard normal θ: Combine's `lnN`.

    Without `down` the factor is up^θ.

    >>> gpjax.nuisances.Scale({"WW": 1.1}).up["WW"]
    array(1.1)
    """

    up: Mapping[str, Any]
    down: Mapping[str, Any] | None = None
    _leaves = ("up", "down")

    def _faults(self, yields: Mapping[str, Any]) -> Iterator[Fault]:
        for label, _, x in self._entries():
            hint = "a factor must be finite and above zero; 1.1 is 10% more"
            yield Fault(label, x, ~((x > 0) & (x < np.inf)), hint, x.ndim > 0)

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        theta, log = builder.parameter(constraints.LOG_NORMAL), namespace(self).log
        for name, up in self.up.items():
            down = None if self.down is None else log(self.down[name])
            builder.scale(theta, processes[name].column, log(up), down)


@dataclass(frozen=True, eq=False)
class Shape(Nuisance):
    """The yields at θ = +1 and −1, for a standard normal θ: pyhf's `histosys`.

    >>> gpjax.nuisances.Shape(up={"WW": [8.0, 4.6]}, down={"WW": [7.1, 5.1]}).down["WW"]
    array([7.1, 5.1])
    """

    up: Mapping[str, Any]
    down: Mapping[str, Any]
    _leaves = ("up", "down")

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        theta = builder.parameter(constraints.HISTFACTORY)
        for name, up in self.up.items():
            column, nominal, unit = processes[name]
            builder.shape(theta, column, (up - nominal) / unit, (self.down[name] - nominal) / unit)


@dataclass(frozen=True, eq=False)
class Sideband(Nuisance):
    """`count` events, perhaps none, were seen in a sideband: Combine's `gmN`.

    A yield is the sideband's true rate times its factor, so the nominal yields must be
    `count` × `factors`. A factor of zero leaves that channel alone.

    >>> gpjax.nuisances.Sideband(4, {"top": [0.2, 0.1]}).count
    4
    """

    count: int
    factors: Mapping[str, Any]
    _leaves, _static = ("factors",), ("count",)

    def __post_init__(self) -> None:
        vars(self)["count"] = checks.whole_number("count", self.count, 0, int(checks.MAX_OBSERVED))
        super().__post_init__()

    def _faults(self, yields: Mapping[str, Any]) -> Iterator[Fault]:
        yield from super()._faults(yields)
        for label, name, factor in self._entries():
            off = abs(self.count * factor - yields[name]) > _ROUNDED * yields[name]
            hint = f"the nominal yield of {name!r} must be {self.count} (the count) times this"
            yield Fault(label, factor + 0 * yields[name], off & (factor > 0), hint)

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        theta = builder.parameter(constraints.sideband(self.count))
        for name, factor in self.factors.items():
            builder.factor(namespace(factor).where(factor > 0, theta, -1), processes[name].column)


@dataclass(frozen=True, eq=False)
class PerChannel(Nuisance):
    """Absolute errors that are independent between channels: pyhf's `staterror`.

    In each channel one Gaussian factor scales the named processes together, and their errors add
    in quadrature. It cannot move a yield of zero.

    >>> gpjax.nuisances.PerChannel({"WW": [0.3, 0.2]}).sigma["WW"]
    array([0.3, 0.2])
    """

    sigma: Mapping[str, Any]
    _leaves = ("sigma",)

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        total = sum(processes[name].nominal for name in self.sigma)
        variance = sum(sigma**2 for sigma in self.sigma.values())
        # An error may be many times its yield, so HistFactory's upper bound would cut into it.
        constraint = constraints.bin_factor(total, variance)._replace(upper=np.inf)
        layers = builder.local(np.arange(builder.channels), constraint)
        for name in self.sigma:
            builder.local_effect("local_factors", layers, processes[name].column)


@dataclass(frozen=True, eq=False)
class Free(Nuisance):
    """One factor on these processes that has no prior: control channels fix it.

    It is nominally 1, and never negative. Only the profile statistic takes it.

    >>> gpjax.nuisances.Free("top").processes
    ('top',)
    """

    processes: str | Sequence[str]
    _static = ("processes",)

    def __post_init__(self) -> None:
        given = self.processes
        names: Any = given if isinstance(given, list | tuple | set | frozenset) else [given]
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(f"processes is {given!r:.80}; give a name, or a list of names")
        vars(self)["processes"] = tuple(sorted(set(names)))

    def _moves(self) -> tuple[str, ...]:
        return tuple(self.processes)

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        theta = builder.parameter(constraints.Constraint(constraints.FREE, nominal=1.0, lower=0.0))
        for name in self.processes:
            builder.factor(theta, processes[name].column)

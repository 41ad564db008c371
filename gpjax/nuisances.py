"""The kinds of uncertainty that `Model.from_processes` takes.

Each maps the names of the processes that it moves to a scalar, or to one value per channel.
The values may be traced. They may also be a UHI histogram, or a dict from regions to either.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from gpjax._model import checks, constraints, description, histograms
from gpjax._model.checks import Fault, Numbers
from gpjax._model.histograms import Binned
from gpjax._model.nuisance import Draft, Flatten, Nuisance, some_names
from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.settings import own_settings

__all__ = ["Formula", "Free", "PerChannel", "Scale", "Shape", "Sideband"]

# A sideband's factors are often rounded to two or three digits.
_ROUNDED = 0.01


@dataclass(frozen=True, eq=False)
class Scale(Nuisance):
    """Factors on the yields at θ = +1 and −1, for a standard normal θ: Combine's `lnN`.

    Arguments:
        up: Each process's factor at θ = +1. Without it θ acts only through a `Formula`.
        down: The same at θ = −1. Without it the factor is up^θ.

    Returns:
        A nuisance for `Model.from_processes`.

    >>> gpjax.nuisances.Scale({"WW": 1.1}).up["WW"]
    array(1.1)
    """

    up: Mapping[str, Binned] | None = None
    down: Mapping[str, Binned] | None = None
    _leaves = ("up", "down")

    def _lone(self) -> set[str]:
        return set(self._side("up")) ^ set(self.down) if self.down else set()

    def _flattened(
        self, label: str, value: object, flatten: Flatten, nominal: AnyArray
    ) -> AnyArray:
        return flatten(label, value, missing=1.0)

    def _faults(self, yields: Mapping[str, AnyArray]) -> Iterator[Fault]:
        for label, _, x in self._entries():
            hint = "a factor must be finite and above zero; 1.1 is 10% more"
            yield Fault(label, x, ~((x > 0) & (x < np.inf)), hint, x.ndim > 0)

    def _describe(self, name: str, draft: Draft) -> None:
        self._declare(name, draft, constraints.LOG_NORMAL)
        log = namespace(self).log
        for process, up in (self.up or {}).items():
            down = None if self.down is None else log(self.down[process])
            draft.effects.append(description.LogNormal(name, process, draft.regions, log(up), down))


@dataclass(frozen=True, eq=False)
class Shape(Nuisance):
    """The yields at θ = +1 and −1, for a standard normal θ: pyhf's `histosys`.

    Arguments:
        up: Each process's yields at θ = +1.
        down: The same at θ = −1. Where it is missing, it is `up` mirrored about the nominal.

    Returns:
        A nuisance for `Model.from_processes`.

    >>> gpjax.nuisances.Shape(up={"WW": [8.0, 4.6]}, down={"WW": [7.1, 5.1]}).down["WW"]
    array([7.1, 5.1])
    """

    up: Mapping[str, Binned]
    down: Mapping[str, Binned] | None = None
    _leaves = ("up", "down")

    def _lone(self) -> set[str]:
        return set(self._side("down")) - set(self.up)

    def _flattened(
        self, label: str, value: object, flatten: Flatten, nominal: AnyArray
    ) -> AnyArray:
        return flatten(label, value, missing=nominal)

    def _faults(self, yields: Mapping[str, AnyArray]) -> Iterator[Fault]:
        for label, name, x in self._entries():
            yield checks.finite(label, x, x.ndim > 0)
            # Negative weights leave a few bins under zero. A sum under zero is a shift, mistaken.
            mistaken = (x < 0) & (x.sum() < 0) & (yields[name] >= 0).all()
            hint = "give the yields themselves, whose sum is not negative, and not their shifts"
            yield Fault(label, x, mistaken, hint, x.ndim > 0)

    def _describe(self, name: str, draft: Draft) -> None:
        self._declare(name, draft, constraints.HISTFACTORY)
        for process, high in self._side("up").items():
            nominal, unit = draft.nominal[process], draft.unit[process]
            low = self._side("down").get(process)
            up = (high - nominal) / unit
            down = -up if low is None else (low - nominal) / unit
            draft.effects.append(description.Morphing(name, process, draft.regions, up, down))


@dataclass(frozen=True, eq=False)
class Sideband(Nuisance):
    """A count of events in a sideband, which measures a yield: Combine's `gmN`.

    A yield is the sideband's true rate times its factor, so the nominal yields must be
    `count` × `factors`.

    Arguments:
        count: The events seen in the sideband, perhaps none.
        factors: Each process's yield per event there. Zero leaves that channel alone.

    Returns:
        A nuisance for `Model.from_processes`.

    >>> gpjax.nuisances.Sideband(4, {"top": [0.2, 0.1]}).count
    4
    """

    count: int
    factors: Mapping[str, Numbers]
    _leaves, _static = ("factors",), ("count",)

    def __post_init__(self) -> None:
        vars(self)["count"] = checks.whole_number("count", self.count, 0, int(checks.MAX_OBSERVED))
        super().__post_init__()

    def _faults(self, yields: Mapping[str, AnyArray]) -> Iterator[Fault]:
        yield from super()._faults(yields)
        for label, name, factor in self._entries():
            off = abs(self.count * factor - yields[name]) > _ROUNDED * yields[name]
            hint = f"the nominal yield of {name!r} must be {self.count} (the count) times this"
            yield Fault(label, factor + 0 * yields[name], off & (factor > 0), hint)

    def _describe(self, name: str, draft: Draft) -> None:
        self._declare(name, draft, constraints.sideband(self.count))
        for _, process, factor in self._entries():
            draft.effects.append(description.Factor(name, process, draft.regions, factor > 0))


@dataclass(frozen=True, eq=False)
class PerChannel(Nuisance):
    """Absolute errors that are independent between channels: pyhf's `staterror`.

    In each channel one Gaussian factor scales the named processes together, and their errors add
    in quadrature. It cannot move a yield of zero.

    Arguments:
        sigma: Each process's errors, in events. A histogram gives the roots of its variances.

    Returns:
        A nuisance for `Model.from_processes`. Its parameters are `name[0]`, `name[1]`, and so on.

    >>> gpjax.nuisances.PerChannel({"WW": [0.3, 0.2]}).sigma["WW"]
    array([0.3, 0.2])
    """

    sigma: Mapping[str, Binned]
    _leaves = ("sigma",)

    def _flattened(
        self, label: str, value: object, flatten: Flatten, nominal: AnyArray
    ) -> AnyArray:
        return flatten(label, value, missing=0.0, read=histograms.sigmas)

    def _describe(self, name: str, draft: Draft) -> None:
        total = sum(draft.nominal[process] for process in self.sigma)
        variance = sum(sigma**2 for *_, sigma in self._entries())
        # An error may be many times its yield, so HistFactory's upper bound would cut into it.
        constraint = constraints.bin_factor(total, variance)._replace(upper=np.inf)
        every = draft.channels
        effects = tuple(description.ChannelEffect("factor", p, every) for p in self.sigma)
        names = tuple(f"{name}[{i}]" for i in every)
        draft.per_channel.append(
            description.ChannelParameters(name, "PerChannel", names, every, constraint, effects)
        )


@dataclass(frozen=True, eq=False)
class Free(Nuisance):
    """One factor that has no prior: control channels fix it.

    It is nominally 1, and never negative. Unless it is frozen, only the profile statistic takes it.
    Under a name that a model has already, it multiplies by that parameter.

    Arguments:
        processes: The process or processes that it multiplies. Without any it acts only through a
            `Formula`.

    Returns:
        A nuisance for `Model.from_processes`.

    >>> gpjax.nuisances.Free("top").processes
    ('top',)
    """

    processes: str | Sequence[str] | None = None
    _static = ("processes",)

    def __post_init__(self) -> None:
        if self.processes is not None:
            vars(self)["processes"] = tuple(sorted(set(some_names("processes", self.processes))))

    def _moves(self) -> tuple[str, ...]:
        return tuple(self.processes or ())

    def _describe(self, name: str, draft: Draft) -> None:
        self._declare(name, draft, constraints.Constraint(constraints.FREE, nominal=1.0, lower=0.0))
        draft.effects += [description.Factor(name, p, draft.regions) for p in self._moves()]


@dataclass(frozen=True, eq=False)
class Formula(Nuisance):
    """A factor that is a function of other nuisances' parameters: Combine's formula `rateParam`.

    Arguments:
        function: Any JAX function from scalars to one scalar. Models share compiled code only if
            they share this object, so define it once.
        arguments: The names of the nuisances whose values it takes, in order. They may be other
            formulas, but not a `PerChannel`.
        processes: The process or processes that it multiplies. Without any it only serves other
            formulas.

    Returns:
        A nuisance for `Model.from_processes`. It adds no parameter.

    >>> gpjax.nuisances.Formula(lambda b, c, d: b * c / d, ["B", "C", "D"], "fakes").arguments
    ('B', 'C', 'D')
    """

    function: Callable[..., jax.Array]
    arguments: str | Sequence[str]
    processes: str | Sequence[str] | None = None
    _static = ("function", "arguments", "processes")

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.function, Hashable):
            raise ValueError(f"function is {self.function!r:.80}; give a function that JAX can jit")
        if isinstance(self.arguments, set | frozenset):
            raise ValueError("arguments is a set, which has no order; give a list of names")
        vars(self)["arguments"] = some_names("arguments", self.arguments)
        if self.processes is not None:
            vars(self)["processes"] = tuple(sorted(set(some_names("processes", self.processes))))
        with own_settings():
            scalars = [jax.ShapeDtypeStruct((), float)] * len(self.arguments)
            try:
                result = jax.eval_shape(lambda *x: self.function(*x), *scalars)
            except TypeError as error:
                raise ValueError(
                    f"function fails on {len(scalars)} traced scalars; it must take one for each of"
                    " arguments, and use jax.numpy"
                ) from error
        if getattr(result, "shape", None) != () or result.dtype.kind == "c":
            raise ValueError(f"function returns {result!r:.80}; it must return one real scalar")

    def _moves(self) -> tuple[str, ...]:
        return tuple(self.processes or ())

    def _describe(self, name: str, draft: Draft) -> None:
        draft.formulas[name] = description.Expression(self.function, tuple(self.arguments))
        draft.effects += [description.Factor(name, p, draft.regions) for p in self._moves()]

"""The results of the calls that say what a profile fit did, and how they print."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from gpjax._api.results import Printable, rounded
from gpjax._model import checks
from gpjax._model.histograms import Binning
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.status import Status

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_STATIC = {"static": True}
# A printed table has at most so many rows.
_MOST_ROWS = 30


class ChannelLabels(NamedTuple):
    """What a figure of the yields needs to know of the model."""

    signals: tuple[str, ...]
    regions: tuple[tuple[str, int, int], ...]  # each name, first channel and end
    binning: Binning | None
    pois: int = 1  # how many of the names are parameters of interest


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class PostFit:
    """The result of `postfit` and `prefit`. Printing it lists the largest pulls first.

    Arguments:
        names: The parameters of interest, such as "s", and then `model.parameters`. The next five
            fields follow them.
        value: The fitted values.
        sigma: Their errors, from the inverse of the full Hessian of -log L. It is 0 for a frozen
            parameter, a fixed s, anything at a bound, and a factor that moves no yield.
        correlation: Their correlation matrix. Where `sigma` is 0 it has the identity's entries.
        pull: (value - nominal) / the constraint's width; NaN for s and for a free factor.
        at_bound: Whether the fit pressed the parameter against a bound. That of s is where a
            channel's yield reaches zero.
        yields: Each process's fitted yield in every channel, with s in the signal's.
        total: The sum of those.
        total_sigma: Its error, propagated linearly.
        status: A `Status` code. If it is not OK, the numbers are NaN.
        yield_sigma: The errors of `yields`, likewise. They are correlated, so they do not add up
            to `total_sigma` in quadrature.
    """

    names: tuple[str, ...] = field(metadata=_STATIC)
    value: Array
    sigma: Array
    correlation: Array
    pull: Array
    at_bound: Array
    yields: dict[str, Array]
    total: Array
    total_sigma: Array
    status: Array
    # For the figures: the constraints' widths, and the fitted signal per unit of s.
    _width: Array | None = field(default=None, kw_only=True)
    _signal: Array | None = field(default=None, kw_only=True)
    _labels: ChannelLabels | None = field(default=None, kw_only=True, metadata=_STATIC)
    yield_sigma: dict[str, Array] = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        def rows() -> Iterable[Sequence[str]]:
            value, sigma, pull, at_bound = map(
                np.asarray, (self.value, self.sigma, self.pull, self.at_bound)
            )
            pois = self._labels.pois if self._labels else 1
            for i in (*range(pois), *pois + largest_first(pull[pois:])):
                shown = "" if np.isnan(pull[i]) else f"{pull[i]:+z.2f}"
                note = "at a bound" if at_bound[i] else "fixed" if sigma[i] == 0 else ""
                yield self.names[i], plus_minus(value[i], sigma[i]), shown, note

        return _table(self, self.status, ("name", "value", "pull", ""), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Impacts:
    """The result of `impacts`. Printing it lists the largest first.

    Arguments:
        names: Those of `model.parameters`. The arrays follow them.
        up: The change in the fitted s with that parameter held one error above its fitted value.
        down: The same, one error below it.
        status: A `Status` code. If it is not OK, the entries that failed are NaN.
    """

    names: tuple[str, ...] = field(metadata=_STATIC)
    up: Array
    down: Array
    status: Array

    def __repr__(self) -> str:
        def rows() -> Iterable[Sequence[str]]:
            up, down = np.asarray(self.up), np.asarray(self.down)
            for i in largest_first(np.fmax(abs(up), abs(down))):
                yield self.names[i], f"{up[i]:+z.3g}", f"{down[i]:+z.3g}"

        return _table(self, self.status, ("name", "up", "down"), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LimitImpacts:
    """The result of `limit_impacts`. Printing it lists the values furthest from 1 first.

    Arguments:
        names: Each parameter that is not per channel, and then each group.
        value: The median expected limit with that frozen, over the model's own.
        status: A `Status` code. If it is not OK, the entries that failed are NaN.
    """

    names: tuple[str, ...] = field(metadata=_STATIC)
    value: Array
    status: Array

    def __repr__(self) -> str:
        def rows() -> Iterable[Sequence[str]]:
            value = np.asarray(self.value)
            return ((self.names[i], f"{value[i]:.4f}") for i in largest_first(value - 1))

        return _table(self, self.status, ("name", "value"), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of `goodness_of_fit`.

    Arguments:
        statistic: -2 log L at the fit, less that of the saturated model.
        dof: The channels that can hold an event, less the floating parameters that move a yield
            and have no constraint or a flat one.
        p: The probability of a statistic at least as large.
        error: The standard deviation of a `p` from toys, and otherwise None.
        status: A `Status` code. If it is not OK, `p` is NaN, and so is the statistic of a fit
            that failed.
    """

    statistic: Array
    dof: Array
    p: Array
    error: Array | None
    status: Array

    def __repr__(self) -> str:
        if not _is_one(self.status):
            return _fields(self)
        p = rounded(float(self.p), None if self.error is None else float(self.error))
        return (
            f"GoodnessOfFit(statistic={rounded(float(self.statistic))}, dof={int(self.dof)},"
            f" p={p}, status={Status(int(self.status)).name})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LikelihoodInterval(Printable):
    """The result of `likelihood_interval`.

    Arguments:
        best_fit: The parameter's fitted value.
        lower: The lowest end. It is the parameter's bound if the likelihood does not fall enough
            before that, and so may be infinite.
        upper: The highest end, likewise.
        pieces: [k, 2]: the ends of each piece, in ascending order. Under a transform k is 4, and
            the rows that are not needed are NaN.
        status: A `Status` code. If it is not OK, the numbers are NaN.
    """

    best_fit: Array
    lower: Array
    upper: Array
    pieces: Array
    status: Array


def plus_minus(value: float, sigma: float) -> str:
    """A fitted value with its error, both to the error's second digit."""
    if not 0 < sigma < math.inf:
        return f"{value:z.6g}"
    power = math.floor(math.log10(max(abs(value), sigma)))
    if not -4 < power < 6:
        return f"({plus_minus(value / 10**power, sigma / 10**power)})e{power:+03d}"
    decimals = 1 - math.floor(math.log10(float(f"{sigma:.2g}")))
    return " ± ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, sigma))


def largest_first(sizes: np.ndarray) -> np.ndarray:
    """The order of descending absolute value, with NaN last."""
    return np.argsort(-abs(sizes), kind="stable")


def _is_one(status: object) -> bool:
    """Whether this is one result's status: not a batch's, a tracer or another leaf of a pytree."""
    return isinstance(status, AnyArray) and not checks.traced(status) and not status.ndim


def _fields(result: "DataclassInstance") -> str:
    names = (x.name for x in fields(result) if not x.name.startswith("_"))
    return f"{type(result).__name__}({', '.join(f'{x}={getattr(result, x)!r}' for x in names)})"


def _table(
    result: "DataclassInstance",
    status: Array,
    header: Sequence[str],
    rows: Callable[[], Iterable[Sequence[str]]],
) -> str:
    if not _is_one(status):
        return _fields(result)
    body = list(rows())
    table = [header, *body[:_MOST_ROWS]] if body else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    if len(body) > _MOST_ROWS:
        lines.append(f"and {len(body) - _MOST_ROWS} more")
    return "\n".join([f"{type(result).__name__}(status={Status(int(status)).name})", *lines])

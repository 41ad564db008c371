"""A model's numbers after validation, with its nuisance parameters in the open."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gpjax._likelihood.channels import TINY, Channels
from gpjax._likelihood.joint import formulas
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._likelihood.joint.yields import Parts, Yields
from gpjax._numerics.arrays import AnyArray, namespace

# An index into x, which may be traced.
Place = int | np.int32 | AnyArray


class Strength(NamedTuple):
    """What `Parameters` says of each θ, for s. It has no constraint."""

    start: AnyArray | np.float64 = np.float64(1)
    lower: AnyArray | np.float64 = np.float64(-np.inf)
    upper: AnyArray | np.float64 = np.float64(np.inf)
    fixed: AnyArray | np.bool = np.False_


class Bounds(NamedTuple):
    """The least and the greatest x. An entry is held if the two meet."""

    lower: Array
    upper: Array

    def within(self, where: AnyArray, low: AnyArray, high: AnyArray) -> "Bounds":
        """With other bounds `where` the mask says. All broadcast."""
        xp = namespace(self, where, low, high)
        return Bounds(xp.where(where, low, self.lower), xp.where(where, high, self.upper))

    def holding(self, where: AnyArray, values: AnyArray) -> "Bounds":
        return self.within(where, values, values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint:
    """P(n | s, θ) and the priors of θ.

    θ is flat: `shared` parameters that may move any channel, then `layers` rows of one parameter
    for each channel, which moves that channel alone. `signal` and `background` are the nominal
    totals per channel, and `spread` [2, channels] is roughly their standard deviation.

    The profile likelihood sees one vector x = (s, θ), in which `pois` are the places of the
    parameters of interest. Where those act through factors of their own, s is fixed and scales
    nothing.
    """

    yields: Yields
    parameters: Parameters
    signal: Array
    background: Array
    spread: Array
    layers: int = field(metadata={"static": True})
    strength: Strength = Strength()
    pois: tuple[int, ...] = field(default=(0,), metadata={"static": True})

    @property
    def size(self) -> int:
        return self.parameters.start.shape[-1]

    @property
    def shared(self) -> int:
        return self.size - self.layers * self.signal.shape[-1]

    @property
    def start(self) -> Array:
        """The x at which a fit starts."""
        return _joined(self.strength.start, self.parameters.start)

    @property
    def nominal(self) -> Array:
        return _joined(self.strength.start, self.parameters.nominal)

    @property
    def fixed(self) -> Array:
        return _joined(self.strength.fixed, self.parameters.fixed)

    @property
    def unconstrained(self) -> Array:
        """The entries of x that are free, or have a flat prior."""
        return _joined(np.True_, ~(self.parameters.gaussian | self.parameters.poisson))

    @property
    def ranges(self) -> Bounds:
        """[1 + N]: the bounds that each entry of x has, whether it is fixed or not."""
        s, p = self.strength, self.parameters
        return Bounds(_joined(s.lower, p.lower), _joined(s.upper, p.upper))

    @property
    def bounds(self) -> Bounds:
        """[1 + N, 1]: those of a fit."""
        lower, upper = self.ranges.holding(self.fixed, self.start)
        return Bounds(lower[:, None], upper[:, None])

    @property
    def curved(self) -> tuple[int, ...]:
        """The parameters of interest that act through a formula, and may have several minima."""
        taken = 1 + formulas.arguments(self.yields.formulas, self.shared)
        return tuple(place for place in self.pois if place in taken)

    @property
    def hinges(self) -> np.ndarray:
        """[G]: the other parameters that a formula takes. One minimum may lie on their bound."""
        taken = np.isin(
            np.arange(self.shared), formulas.arguments(self.yields.formulas, self.shared)
        )
        return taken & ~np.isin(1 + np.arange(self.shared), self.pois)

    def marking(self, *places: Place) -> Array:
        """[1 + N, 1]: true at these places in x."""
        xp = namespace(places)
        return xp.any(
            np.arange(1 + self.size)[:, None] == xp.asarray(places)[None], 1, keepdims=True
        )

    def unmasked(self) -> "Joint":
        """For predictions, which include the channels that fits ignore."""
        return replace(self, yields=self.yields._replace(counted=None))

    def totals(self, x: Array) -> Array:
        """The yields [C, B] at x [1 + N, B]. They may be negative."""
        return self.parts(x[1:].T).total(x[:1].T).T

    def process_yields(self, x: Array) -> Array:
        """[P, C] at x [1 + N]. A pooled error's shift is shared out as the variances are."""
        xp = namespace(self, x)
        shared, local = (y[..., None] for y in self.split(x[1:]))
        cells = self.yields.cells(shared, local)
        strength = xp.where(self.yields.is_signal > 0, x[0], 1.0)
        yields = strength * cells.yields[..., 0]
        if cells.variances is None:
            return yields
        variances = strength**2 * cells.variances[..., 0]
        return yields + variances * (local[0, :, 0] / xp.sqrt(variances.sum(axis=0) + TINY))[None]

    def split(self, theta: AnyArray) -> tuple[Array, Array]:
        """θ [..., size] as [..., shared] and [..., layers, channels]."""
        shape = (*theta.shape[:-1], self.layers, self.signal.shape[-1])
        shared, local = namespace(theta).split(theta, [self.shared], axis=-1)
        return shared, local.reshape(shape)

    def parts(self, theta: AnyArray) -> Parts:
        return self.yields.parts(*self.split(theta))

    def rates(self, s: Array | float, theta: Array) -> Array:
        return self.parts(theta).at(s)

    def variance(self, s: Array | float) -> Array:
        """Roughly, each count's variance."""
        return self._roughly().variance(s)

    def resolution(self, s: Array | float) -> Array:
        """Roughly, the error on a measurement of s. It sets the scale of every search."""
        return self._roughly().resolution(s)

    def _roughly(self) -> Channels:
        # A file may give a channel a negative signal, from interference or from event weights.
        signal, background = abs(self.signal), abs(self.background)
        return Channels(signal, background, self.spread[1], self.spread[0], "normal", True)


def _joined(of_s: AnyArray | np.generic, of_theta: Array) -> Array:
    return namespace(of_s, of_theta).concatenate([namespace(of_s).reshape(of_s, 1), of_theta])

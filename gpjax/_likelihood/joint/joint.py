"""A model's numbers after validation, with its nuisance parameters in the open."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._likelihood.joint.yields import Parts, Yields
from gpjax._numerics.arrays import AnyArray, namespace


class Strength(NamedTuple):
    """What `Parameters` says of each θ, for s. It has no constraint."""

    start: AnyArray | np.float64 = np.float64(1)
    lower: AnyArray | np.float64 = np.float64(-np.inf)
    upper: AnyArray | np.float64 = np.float64(np.inf)
    fixed: AnyArray | np.bool = np.False_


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

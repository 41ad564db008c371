"""A model of independent channels as plain arrays, after validation."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

# Added to rates so that logarithms and their derivatives stay finite at zero.
TINY = 1e-60


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channels:
    """Four float64 arrays of shape [channels], and the name of the prior on each rate.

    `smeared` is False if `signal_sigma` is known to be zero everywhere.
    """

    signal: Array
    background: Array
    background_sigma: Array
    signal_sigma: Array
    prior: str = field(metadata={"static": True})
    smeared: bool = field(metadata={"static": True})

    @property
    def convolved(self) -> bool:
        """Whether P(n | s) needs a convolution of signal and background counts."""
        return self.smeared or self.prior in ("gamma", "lognormal")

    @property
    def signal_prior(self) -> str:
        return "truncated_normal" if self.prior == "normal" else self.prior

    @property
    def no_signal(self) -> Array:
        """The channels without signal. They do not change Q."""
        return self.signal + self.signal_sigma == 0

    @property
    def no_background(self) -> Array:
        """The channels without background."""
        return abs(self.background + self.background_sigma) < 1e10 * TINY

    @property
    def signal_only(self) -> Array:
        """The channels with signal and no background. An event there rules out s = 0."""
        return self.no_background & ~self.no_signal

    def for_tails(self) -> "Channels":
        """The channels with the background taken out wherever there is no signal.

        That leaves Q's distribution as it is, and such a channel's table has one entry. A tail
        probability is not smooth as a signal or a background leaves zero, so the zeros also lose
        their derivatives here.
        """
        dropped = self.no_signal | self.no_background
        return replace(
            self,
            signal=self.signal * ~self.no_signal,
            signal_sigma=self.signal_sigma * ~self.no_signal,
            background=self.background * ~dropped,
            background_sigma=self.background_sigma * ~dropped,
        )

    def variance(self, s: Array | float) -> Array:
        """Roughly, each count's variance."""
        rate = s * self.signal + self.background
        return rate + self.background_sigma**2 + (s * self.signal_sigma) ** 2

    def resolution(self, s: Array | float) -> Array:
        """Roughly, the error on a measurement of s. It sets the scale of every search."""
        strength = jnp.maximum(self.signal, self.signal_sigma)
        largest = jnp.max(strength)
        shape = strength / largest
        # The floor stands for the one event that a search without background can resolve.
        floor = shape / jnp.sum(shape) + TINY
        return 1 / (largest * jnp.sqrt(jnp.sum(shape**2 / (self.variance(s) + floor))))

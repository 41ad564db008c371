"""A model's numbers after validation: what every layer under the public edge works on."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

# Added to rates so that logarithms and their derivatives stay finite at zero.
TINY = 1e-60


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channels:
    """Four float64 arrays of shape [channels]. `smeared` says that `signal_sigma` is in use."""

    signal: Array
    background: Array
    background_sigma: Array
    signal_sigma: Array
    prior: str = field(metadata={"static": True})
    smeared: bool = field(metadata={"static": True})

    @property
    def convolved(self) -> bool:
        """Whether P(n | s) is a convolution, for want of the paper's recursion."""
        return self.smeared or self.prior in ("gamma", "lognormal")

    @property
    def signal_prior(self) -> str:
        return "truncated_normal" if self.prior == "normal" else self.prior

    @property
    def no_signal(self) -> Array:
        """The channels without signal. They leave Q alone."""
        return self.signal + self.signal_sigma == 0

    @property
    def no_background(self) -> Array:
        """The channels without background."""
        return abs(self.background + self.background_sigma) < 1e10 * TINY

    def for_tails(self) -> "Channels":
        """The channels as a tail sees them: a silent one loses its background, and its table.

        A tail changes form as a signal or a background leaves zero, so these have no derivative.
        """
        zero_background = self.no_signal | self.no_background
        return replace(
            self,
            signal=self.signal * ~self.no_signal,
            signal_sigma=self.signal_sigma * ~self.no_signal,
            background=self.background * ~zero_background,
            background_sigma=self.background_sigma * ~zero_background,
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

"""How wide the count tables are, and which counts they hold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.channels import Channels


class Layout(NamedTuple):
    """Tables hold `width` counts: from zero if `fixed`, else wherever the counts are."""

    width: int
    fixed: bool = False

    def first(self, channels: Channels, s: Array | float, other: Array) -> Array:
        """Each table's first count, so that it spans the counts expected at `s` and `other`."""
        if self.fixed:
            return jnp.zeros_like(other)
        mean = channels.background + s * channels.signal
        centred = (mean + other) / 2 - 0.45 * self.width
        start = jnp.minimum(centred, mean - 9 * jnp.sqrt(channels.variance(s)))
        return jnp.floor(jnp.maximum(start, 0.0))

    def grown(self) -> "Layout":
        return Layout(bucket(self.width + 1))


def bucket(size: float) -> int:
    """Round up to one of a few widths, so that similar models share compiled code."""
    width = 128
    while width < size:
        width *= 4 if width < 32768 else 2
    return width


def width_for(prior: str, mean: np.ndarray, sigma: np.ndarray, other: np.ndarray) -> int:
    """A width that holds counts of rate `mean` ± `sigma`, and those near `other`."""
    spread = sigma / np.where(mean > 0, mean, 1.0)
    tail = mean
    if prior == "gamma":
        tail = mean + 6 * sigma + 20 * sigma * spread
    elif prior == "lognormal":
        tail = mean * np.minimum(1 + spread, 1e9) ** 6
    deviation = np.sqrt(mean + sigma**2)
    high = np.maximum(mean + 11 * deviation + 24, 1.07 * (tail + 4 * np.sqrt(tail)) - 0.07 * mean)
    high = np.maximum(high, other + 7 * np.sqrt(other))
    above = high - (mean + other) / 2
    return bucket(float(np.max(np.minimum(high, above / 0.55))))

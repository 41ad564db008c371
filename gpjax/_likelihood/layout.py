"""How wide the count tables are, and which counts they hold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.channels import Channels

# Widths come in these few sizes, so that similar models share compiled code.
WIDTHS = (128, 512, 2048, 8192)
# A channel that needs this many counts or more has them grouped into cells.
TOO_WIDE = WIDTHS[-1]


class Layout(NamedTuple):
    """The static shape of the tables of log P(n | s), which have `width` entries for each channel.

    If `grouped`, an entry may stand for many counts. Otherwise entries are consecutive counts:
    from zero if `fixed`, and else about the background and the observed count. If `recursive`,
    the paper's recursion is stable, and fills the table.
    """

    width: int
    fixed: bool = False
    grouped: bool = False
    recursive: bool = False

    @classmethod
    def of(
        cls,
        channels: int,
        width: int,
        convolved: bool,
        fixed: bool = False,
        recursive: bool = False,
    ) -> "Layout":
        """Single counts where `width` of them take milliseconds, and cells otherwise.

        The more channels there are, the fewer entries each gets: accuracy is traded for time.
        """
        if convolved:
            affordable = width <= 256 or channels * width**2 <= 2**22
            groups = 1024 if channels == 1 else 512 if channels <= 8 else 256
        else:
            affordable, groups = width <= 512 or channels * width <= 2**14, 2**13 // channels
        if affordable and width < TOO_WIDE:
            return cls(width, fixed, recursive=recursive and not convolved)
        return cls(1024 if groups >= 1024 else 512 if groups >= 512 else 256, grouped=True)

    def first(self, channels: Channels, anchor: Array) -> Array:
        """Each table's first count, so that it spans the background's counts and `anchor`."""
        if self.fixed:
            return jnp.zeros_like(anchor)
        centred = (channels.background + anchor) / 2 - 0.45 * self.width
        start = jnp.minimum(centred, channels.background - 9 * jnp.sqrt(channels.variance(0.0)))
        return jnp.floor(jnp.maximum(start, 0.0))


def bucket(size: float) -> int:
    """The least of the `WIDTHS` that holds `size` counts."""
    return next((width for width in WIDTHS if width >= size), TOO_WIDE)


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

"""Cells of counts, so that a channel of any width takes a few hundred table entries.

A cell has two entries, at the nodes of Gauss's rule for a sum over its counts. A cell of two
counts is therefore those very counts, and a narrow channel loses nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.priors import LARGEST_COUNT, rough_count
from gpjax._numerics import logarithm
from gpjax._numerics.loops import count_up_to, running_sum, take

# Cells span this many standard deviations, or all but 1e-13. More would make them coarser.
_REACH = 7.5


class Focus(NamedTuple):
    """Where each channel's cells are to be finest. Every array is [channels].

    The count `anchor` gets an entry to itself. Outcomes near the threshold have counts of about
    `centre` ± `spread`.
    """

    anchor: Array
    centre: Array
    spread: Array


class Cells(NamedTuple):
    """`size` counts from `start` on. Both are [channels, cells], and even."""

    start: Array
    size: Array

    @property
    def half_gap(self) -> Array:
        """Half the distance between a cell's two entries."""
        return jnp.sqrt((self.size**2 - 1) / 12)

    @property
    def counts(self) -> Array:
        """The counts of the entries, [channels, 2 × cells]."""
        centre = self.start + (self.size - 1) / 2
        both = jnp.stack([centre - self.half_gap, centre + self.half_gap], axis=-1)
        return both.reshape(len(centre), -1)

    @property
    def log_weight(self) -> Array:
        """The log of how many counts each entry stands for."""
        return jnp.repeat(jnp.log(self.size / 2), 2, axis=-1)

    def slope(self, values: Array) -> Array:
        """The change for one more count, from a cell's two `values` (the last axis)."""
        return (values[..., 1] - values[..., 0]) / (2 * self.half_gap)

    def along(self, values: Array, offset: Array) -> Array:
        """A cell's two `values` (the last axis), continued to `offset` counts past its start."""
        share = ((offset - (self.size - 1) / 2) / self.half_gap + 1) / 2
        return values[..., 0] * (1 - share) + values[..., 1] * share


def cells(channels: Channels, s: Array, focus: Focus, width: int) -> tuple[Cells, Array]:
    """Cells for `width` entries at s, and which of the entries are needed.

    Their edges are the sorted union of several grids: over the counts of each hypothesis, about
    the focus, and geometric ones away from zero, the signal's own count and the anchor.
    """
    channels, s, focus = lax.stop_gradient((channels, s, focus))
    anchor, centre, spread = (x[:, None] for x in focus)
    share = width // 32

    def sinh_grid(points: int, stretch: float) -> np.ndarray:
        """From -1 to 1, closest about zero."""
        return np.sinh(stretch * np.linspace(-1, 1, points))[None, :] / np.sinh(stretch)

    def background(z: np.ndarray) -> Array:
        rates = channels.background[:, None], channels.background_sigma[:, None]
        return rough_count(channels.prior, *rates, jnp.asarray(z))

    def signal(z: np.ndarray) -> Array:
        rates = s * channels.signal[:, None], s * channels.signal_sigma[:, None]
        return rough_count(channels.signal_prior, *rates, jnp.asarray(z))

    z = _REACH * sinh_grid(3 * share, 1.5)
    near = centre + 2 * _REACH * spread * sinh_grid(4 * share + 1, 2.5)
    bulk = jnp.concatenate([background(z), background(z) + signal(z), near], axis=1)
    low = jnp.maximum(jnp.minimum(jnp.min(bulk, axis=1, keepdims=True), anchor), 0.0)
    high = jnp.maximum(jnp.max(bulk, axis=1, keepdims=True), anchor + 2)

    def geometric(first: Array | float, last: Array, points: int) -> Array:
        return first * (last / first) ** np.linspace(0, 1, points)[None, :]

    # A prior that reaches down to zero makes sharp edges there, and at the signal's own count.
    signal_count = signal(np.zeros((1, 1)))
    offsets = geometric(1.0, spread + 1, share)
    middle = 2 * jnp.floor(anchor / 2) + 1
    grids = [
        bulk,
        geometric(2.0, high, 2 * share),
        signal(5 * sinh_grid(share, 1.0)),
        signal_count + geometric(jnp.sqrt(signal_count) + 1, high, share),
        middle - offsets,
        middle + offsets,
    ]
    pairs = jnp.clip(jnp.concatenate(grids, axis=1), low, jnp.minimum(high, LARGEST_COUNT)) // 2
    # Edges that coincide are spread upwards, into cells of two counts.
    steps = np.arange(width // 2 + 1.0)[None, :]
    pairs = lax.cummax(jnp.sort(pairs, axis=1) - steps, axis=1) + steps
    edges = 2 * jnp.where(high - low < width - 2, low // 2 + steps, pairs)
    found = Cells(edges[:, :-1], jnp.diff(edges, axis=1))
    return found, jnp.repeat(found.start <= high, 2, axis=1)


class CellSampler(NamedTuple):
    """Inverse-transform sampling of one channel's count. log P is linear within each cell."""

    cells: Cells
    cumulative: Array  # [cells]
    growth: Array  # [cells]: the change in log P across each cell
    rise: Array  # [cells]: exp(growth) - 1

    @classmethod
    def of(cls, cells: Cells, log_p: Array) -> "CellSampler":
        """From the entries' log probabilities, with any leading axes."""
        pairs = lax.stop_gradient(log_p).reshape(*log_p.shape[:-1], -1, 2)
        growth = cells.slope(pairs) * cells.size
        growth = jnp.where(jnp.abs(growth) < 1e-9, 1e-9, jnp.clip(growth, -200.0, 200.0))
        return cls(cells, running_sum(jnp.sum(jnp.exp(pairs), axis=-1)), growth, jnp.expm1(growth))

    def draw(self, u: Array) -> tuple[Array, Cells, Array]:
        """For uniforms `u`: the number of the cell, the cell, and the count past its start."""
        u = u * self.cumulative[-1]
        index = jnp.minimum(count_up_to(self.cumulative, u), len(self.cumulative) - 1)
        below = take(jnp.pad(self.cumulative, (1, 0)), index)
        share = jnp.clip((u - below) / (take(self.cumulative, index) - below + 1e-300), 1e-17, 1.0)
        growth, cell = take(self.growth, index), Cells(*(take(x, index) for x in self.cells))
        place = logarithm.log1p(share * take(self.rise, index)) / growth
        return index, cell, jnp.clip(jnp.floor(place * cell.size), 0.0, cell.size - 1)

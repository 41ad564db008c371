"""Feldman and Cousins' rank R = P(n | s) / P(n | ŝ), for any outcome of independent channels.

Each outcome needs its own fit. The channels are tabulated once on a grid of strengths, so that a
fit is a sum of table rows, and the peak of a polynomial through the highest of the sums.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood import tables
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.groups import Cells, CellSampler, Focus
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.tables import LOG_ZERO, Tables
from gpjax._numerics.arrays import dot
from gpjax._numerics.loops import count_up_to, largest, running_sum, take
from gpjax._numerics.status import Status

# The strengths of the grid. Every fit costs in proportion, and with these its peak is good to 1e-7.
GRID = 64
# From seven values in a row to their polynomial, and to the one through the middle five.
_OFFSETS = np.arange(-3.0, 4.0)
_SEXTIC = np.linalg.inv(np.vander(_OFFSETS))
_QUARTIC = np.pad(np.linalg.inv(np.vander(_OFFSETS[1:-1])), ((2, 0), (1, 1)))
# Values of log R this close are equal but for rounding.
_TIE = 1e-9
# The tables are too small if more than this fraction of p lies outside them.
_MOST_MISSING = 1e-3
# Grouped counts change p by less than this fraction.
_GROUPING_ERROR = 2e-3


class Entries(NamedTuple):
    """Outcomes [channels, outcomes], as places in the tables.

    In grouped tables a count lies `share` of the way from its entry to the next.
    """

    place: Array
    share: Array | None = None

    def summed(self, table: Array) -> Array:
        """Σ over the channels of a table [channels, width, k] of logarithms: [outcomes, k]."""

        def add(total: Array, channel: tuple[Array, Entries]) -> tuple[Array, None]:
            rows, (index, share) = channel
            value = take(rows, index)
            if share is not None:
                after = take(rows, index + 1)
                # A straight line would overshoot at a cliff.
                most = jnp.maximum(value, after) + 1
                value = jnp.minimum(value + share[:, None] * (after - value), most)
            return total + value, None

        return lax.scan(add, jnp.zeros((self.place.shape[1], table.shape[2])), (table, self))[0]


def draw(log_p: Array, cells: Cells | None, u: Array) -> Entries:
    """Outcomes from a table [channels, width], by inversion of uniforms [channels, outcomes]."""

    def count(cumulative: Array, u: Array) -> Entries:
        index = jnp.minimum(count_up_to(cumulative, u * cumulative[-1]), len(cumulative) - 1)
        return Entries(index.astype(jnp.int32))

    def in_cell(sampler: CellSampler, u: Array) -> Entries:
        index, cell, offset = sampler.draw(u)
        return Entries(2 * index.astype(jnp.int32), cell.along(jnp.arange(2.0), offset))

    if cells is None:
        return jax.vmap(count)(running_sum(jnp.exp(log_p)), u)
    return jax.vmap(in_cell)(CellSampler.of(cells, log_p), u)


class Peak(NamedTuple):
    """log P(n | ŝ), and the error of its interpolation."""

    height: Array
    error: Array


class Grid(NamedTuple):
    """log P [channels, width, GRID] at the strengths `s`. `searched` spans those to be tested."""

    s: Array
    log_p: Array
    cells: Cells | None
    searched: Array  # [2]: places in `s`

    def peak(self, curves: Array) -> Peak:
        """From each outcome's log P(n | s) on the grid, [outcomes, GRID]."""
        top = largest(curves)
        centre = jnp.clip(top, 3, GRID - 4)
        near = jnp.take_along_axis(curves, centre[:, None] + _OFFSETS.astype(int), axis=1).T
        highest = jnp.max(curves, axis=1)
        near = jnp.maximum(near - highest, -1e6)
        series, start = dot(_SEXTIC, near), (top - centre).astype(float)
        slope = series[:-1] * np.arange(6.0, 0, -1)[:, None]
        curvature = slope[:-1] * np.arange(5.0, 0, -1)[:, None]
        x = start
        for _ in range(3):
            step = _horner(slope, x) / jnp.maximum(-_horner(curvature, x), 1e-12)
            x = jnp.clip(x + step, jnp.maximum(start - 1, -3), jnp.minimum(start + 1, 3))
        # Beside a cliff a polynomial overshoots. A concave curve gains less than it loses again.
        most = jnp.where(top == centre, -jnp.maximum(near[1], near[5]), -jnp.min(near, axis=0))
        most = jnp.where(top == 0, 0.0, most)
        gain, rough = (jnp.clip(_horner(c, x), 0.0, most) for c in (series, dot(_QUARTIC, near)))
        # A best fit off the grid is so far from every tested s that its outcome ranks last.
        off_grid = (top == GRID - 1) | ((top == 0) & (self.s[0] > 0))
        return Peak(
            jnp.where(off_grid, -LOG_ZERO, highest + gain), jnp.abs(gain - rough) * ~off_grid
        )


def _horner(series: Array, x: Array) -> Array:
    total = series[0]
    for term in series[1:]:
        total = total * x + term
    return total


class Ranked(NamedTuple):
    """The tables at a few strengths, which are the last axis."""

    log_p: Array  # [channels, width, strengths]
    observed: Array  # log R of the data
    outside: Array  # the probability of outcomes that the tables do not hold
    unranked: Array  # the part of it that might rank above the data
    tie: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Tabulator:
    """Tables whose entries stand for the same counts at every s up to `highest`."""

    channels: Channels
    background: tables.Background
    focus: Focus
    highest: Array
    layout: Layout = field(metadata={"static": True})

    def tabulate(self, s: Array) -> Tables:
        """At a vector of strengths, which become the last axis of `signal` alone."""

        def one(s: Array) -> Tables:
            given = self.channels, self.background, s, self.focus, self.layout
            found = tables.tabulate(*given, cells_at=self.highest)
            log_p = jnp.where(s > 0, found.signal, found.null)
            return found._replace(signal=jnp.where(log_p > LOG_ZERO, log_p, LOG_ZERO))

        each = lax.map(one, s)
        first = jax.tree.map(lambda x: x[0], each)
        return first._replace(signal=jnp.moveaxis(each.signal, 0, -1))


class Ranking(NamedTuple):
    """What it takes to rank the data at any s."""

    tabulator: _Tabulator
    observed: Entries
    observed_peak: Peak
    rim_peak: Peak  # of the tables' first and last entries
    holds_observed: Array

    def at(self, s: Array) -> Ranked:
        found = self.tabulator.tabulate(s)
        log_p, tie = found.signal, jnp.float64(_TIE + found.spline_error)
        observed = jnp.minimum(self.observed.summed(log_p)[0] - self.observed_peak.height, 0.0)
        if found.cells is not None:
            return Ranked(log_p, observed, 0 * s, 0 * s, tie)
        outside = unranked = jnp.abs(1 - jnp.prod(jnp.sum(jnp.exp(log_p), axis=1), axis=0))
        if len(log_p) == 1:
            # A lone channel's rank goes on falling past the table's ends.
            low = _rim(log_p).summed(log_p) - self.rim_peak.height[:, None] < observed
            unranked *= ~((low[0] | (found.counts[0, 0] == 0)) & low[1])
        return Ranked(log_p, observed, outside, unranked, tie)

    def error_and_status(self, ranked: Ranked, p: Array) -> tuple[Array, Array]:
        """What the tables add to the error of p, at the first of the strengths."""
        too_small = ~(ranked.unranked[0] <= _MOST_MISSING * p) | ~self.holds_observed
        error = ranked.unranked[0] + self.tabulator.layout.grouped * _GROUPING_ERROR * p
        return error, jnp.where(too_small, Status.TABLE_TOO_SMALL, Status.OK)


def _rim(table: Array) -> Entries:
    return Entries(jnp.tile(jnp.array([0, table.shape[1] - 1]), (len(table), 1)))


def tabulated(
    channels: Channels, observed: Array, layout: Layout, best: Array, ends: Array, reach: Array
) -> tuple[Ranking, Grid]:
    """For tests of s between the two `ends`, with best fits up to `reach` deviations beyond."""
    low, high = ends
    centre = channels.background + best * channels.signal
    focus = Focus(observed, centre, jnp.sqrt(channels.variance(best) + 1))
    background = tables.background(channels, observed, layout)
    tabulator = _Tabulator(channels, background, focus, high, layout)

    first = jnp.maximum(low - reach * channels.resolution(low), 0.0)
    last = lax.fori_loop(0, 8, lambda _, s: s + reach / 8 * channels.resolution(s), high)
    # Steps grow as the error of s does: as √s for counts, and as s for an uncertain efficiency.
    unit = high + channels.resolution(high)
    start, stop = (jnp.arcsinh(jnp.sqrt(s / unit)) for s in (first, last))
    s = unit * jnp.sinh(start + (stop - start) * np.linspace(0, 1, GRID)) ** 2
    found = tabulator.tabulate(s)
    searched = jnp.stack([jnp.maximum(jnp.sum(s <= low) - 1, 0), jnp.sum(s < high)])
    grid = Grid(s, found.signal, found.cells, searched)

    index = jnp.sum(found.counts < observed[:, None] - 0.25, axis=1, keepdims=True)
    data = Entries(jnp.minimum(index, layout.width - 1))
    both = Entries(jnp.concatenate([data.place, _rim(grid.log_p).place], axis=1))
    peaks = grid.peak(both.summed(grid.log_p))
    held = jnp.take_along_axis(found.counts, data.place, axis=1)[:, 0]
    return Ranking(
        tabulator,
        observed=data,
        observed_peak=Peak(peaks.height[0], peaks.error[0]),
        rim_peak=Peak(peaks.height[1:], peaks.error[1:]),
        holds_observed=jnp.all(jnp.abs(held - observed) < 0.25),
    ), grid

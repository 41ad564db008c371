"""The calculators for independent channels: tabulate P(n | s), and then sum or count toys."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood import tables
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.groups import Focus
from gpjax._likelihood.layout import WIDTHS, Layout
from gpjax._likelihood.tables import Background, Tables
from gpjax._methods import counting
from gpjax._methods.calculator import WORST_LIMIT, Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.independent import draws, flat, grouping
from gpjax._methods.independent.estimate import ceiling, fitted
from gpjax._methods.independent.statistic import Statistic, Sum, statistic
from gpjax._methods.independent.tilting import Tail
from gpjax._numerics.arrays import AnyArray, constant, namespace
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.status import Status

# More tilted probability than this at a table's ends calls for a wider table, which is slower.
_MOST_MISSING = 1e-7
# Cells are moved towards the tail at most this often. Each move costs a table.
_MOST_REFOCUSINGS = 8
# A search locates an expected limit to this fraction of its error. It has no derivative to be
# smooth for, so more steps would gain nothing.
_BAND_PRECISION = 0.01
# A search may interpolate CLs over this fraction of its error, which saves it a step.
_SECANT_FRACTION = 0.2


class Summation(Protocol):
    """Hashable settings, and a way to sum the statistic's distribution."""

    @property
    def set_aside(self) -> bool:
        """Whether the outcomes that are certainly in the lower tail are to be added apart."""

    @property
    def precision(self) -> float:
        """The fraction of its error to which a limit is worth locating."""

    def __call__(self, statistic: Statistic) -> Sum: ...


class Prepared(NamedTuple):
    """What one s passes on to the next."""

    tail: Tail
    background: Background
    focus: Focus
    refocusings: Array | np.int64  # how many more times the cells may be moved


@dataclass(frozen=True)
class Tabulated(Calculator):
    """A calculator that works from tables of P(n | s).

    `channels` are the model's at the indices `picked`. `zero_background` is False if every channel
    with signal is known to have a background.
    """

    channels: Channels
    picked: np.ndarray
    layout: Layout = field(metadata={"static": True})
    zero_background: bool = field(metadata={"static": True})

    @property
    def jump_error(self) -> Array | np.float64:
        if self.layout.grouped and self.channels.prior == "gamma":
            return flat.jump_error(self.channels, super().jump_error)
        return super().jump_error

    def min_resolvable_s(self, observed: Array) -> Array:
        # However wide the prior, log CLs is no longer linear once a signal nears the count seen.
        strength = self.channels.signal + self.channels.signal_sigma
        linear = 1 / jnp.max(strength / (observed[self.picked] + 1))
        scale = jnp.fmin(self.channels.resolution(0), linear)
        return (1e-3 if self.layout.grouped else 1e-5) * scale

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        # A likelihood needs no table, except to convolve.
        layout = Layout(self.layout.width, grouped=self.layout.grouped)
        layout = layout if self.channels.convolved else Layout(1)
        if thresholds.expected:
            counts: AnyArray = np.zeros(len(self.picked))
            found = fitted(_without_prior(self.channels), None, layout=Layout(1))
        else:
            counts = observed[self.picked]
            found = fitted(self.channels, counts, layout=layout)
        if self.layout.width <= WIDTHS[0]:
            return found
        return found._replace(ceiling=ceiling(self.channels, counts, thresholds))

    def prepare(self, observed: Array, thresholds: Thresholds, sign: float = 1.0) -> Prepared:
        channels = self.channels
        anchor = channels.background // 1 if thresholds.expected else observed[self.picked]
        anchor = constant(anchor * ~channels.no_signal)
        spread = constant((anchor + channels.background_sigma**2 + 1) ** 0.5)
        # The background's own cells hold any quantile. Only a lone channel's needs the exact count.
        settled = thresholds.expected and len(anchor) > 1
        return Prepared(
            Tail(anchor, thresholds.expected, thresholds.sigmas[0], np.float64(sign)),
            tables.background(channels, anchor, self.layout),
            Focus(anchor, anchor, spread),
            np.int64(0 if settled else _MOST_REFOCUSINGS),
        )

    def p_value(self, observed: Array, s: Array) -> PValue:
        prepared = self.prepare(observed, Thresholds(np.False_, np.zeros(1)), sign=-1.0)
        return _p_value(self.channels, prepared.tail.anchor, self.tails(prepared, s)[0])

    def _tabulate(self, prepared: Prepared, s: Array) -> tuple[Tables, Prepared]:
        """The tables at s. At the first s, cells are moved until they are fine where needed."""
        if self.layout.grouped:
            channels, background, tail, at = constant(
                (self.channels, prepared.background, prepared.tail, s)
            )

            def step(state: tuple[Focus, Array | np.int64]) -> tuple[Focus, Array | np.int64]:
                focus, left = state
                found = tables.tabulate(channels, background, at, focus, self.layout)
                numbers = _without_prior(channels)
                return _refocus(
                    numbers, at, found, tail, focus, left, zero_background=self.zero_background
                )

            state = prepared.focus, prepared.refocusings
            focus, left = while_loop(lambda state: state[1].astype(bool), step, state)
            prepared = Prepared(
                prepared.tail._replace(anchor=focus.anchor), prepared.background, focus, left
            )
        found = tables.tabulate(self.channels, prepared.background, s, prepared.focus, self.layout)
        return found, prepared


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summed(Tabulated):
    """Sums the tails. A `last_resort` is slow, and is tried only if there is no usable answer."""

    summation: Summation = field(metadata={"static": True})
    last_resort: bool = field(default=False, metadata={"static": True})

    @property
    def batch(self) -> int | None:
        # An accelerator needs many small points at once. On a CPU one at a time is fastest.
        small = len(self.channels.signal) * self.layout.width <= 4096
        return 128 if small and jax.default_backend() != "cpu" else None

    def aim(
        self, usual: float, is_limit: bool, sigmas: Array | None, tail_error: Array
    ) -> Array | float:
        if self.last_resort:
            return WORST_LIMIT
        # Quasi-random points lose their edge beyond a few dimensions.
        aim = usual * min(max(1.0, len(self.channels.signal) / 5), 8.0)
        # No other summation would locate a jump of CLs much better.
        least = 2 * self.jump_error * (is_limit and sigmas is None)
        return namespace(least).maximum(aim, least)

    def tails(self, prepared: Prepared, s: Array) -> tuple[Tails, Prepared]:
        found, prepared = self._tabulate(prepared, s)
        channels = _without_prior(self.channels)
        tails = _summed(
            channels,
            s,
            found,
            prepared.tail,
            summation=self.summation,
            zero_background=self.zero_background,
        )
        return tails, prepared


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counted(Tabulated):
    """Counts toys in the tails."""

    stream: counting.Stream

    def tails(self, prepared: Prepared, s: Array) -> tuple[Tails, Prepared]:
        found, prepared = self._tabulate(prepared, s)
        tail, channels = prepared.tail, _without_prior(self.channels)
        source, tie, missing = _source(
            channels, s, found, tail, zero_background=self.zero_background
        )
        thresholds = Thresholds(tail.expected, tail.sigma[None])
        tails = counting.tails(source, self.stream, thresholds, tie, costly=False)
        return _if_tabulated(tails, missing), prepared


def _without_prior(channels: Channels) -> Channels:
    """The channels without the static fields that only the tables need, so that priors share code.

    The gamma prior is kept, since it can make Q flat.
    """
    return replace(channels, prior="gamma" if channels.prior == "gamma" else "", smeared=False)


@jit("zero_background")
def _refocus(
    channels: Channels,
    s: Array,
    found: Tables,
    tail: Tail,
    focus: Focus,
    left: Array | np.int64,
    *,
    zero_background: bool,
) -> tuple[Focus, Array]:
    """The cells' next focus, and how many more moves are `left` if they need another."""
    assert found.cells is not None
    given = statistic(channels, s, found, tail, set_aside=False, zero_background=zero_background)
    moved, coarse = grouping.refocus(given, found.cells, focus)
    # On a flat Q no tilt reaches the threshold.
    short = flat.follows_count(channels) & (moved.centre < moved.anchor - moved.spread)
    moved = moved._replace(centre=jnp.where(short, moved.anchor, moved.centre))
    moved = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), moved, focus)
    return moved, coarse * (left - 1)


@jit("zero_background", quick=4096)
def _source(
    channels: Channels, s: Array, found: Tables, tail: Tail, *, zero_background: bool
) -> tuple[draws.CountToys | draws.CellToys, Array, Array]:
    given = statistic(channels, s, found, tail, set_aside=False, zero_background=zero_background)
    return draws.source(given, found), given.tie, given.missing


@jit("summation", "zero_background", quick=4096, serial=True)
def _summed(
    channels: Channels,
    s: Array,
    found: Tables,
    tail: Tail,
    *,
    summation: Summation,
    zero_background: bool,
) -> Tails:
    given = statistic(channels, s, found, tail, summation.set_aside, zero_background)

    def in_float64(total: Sum) -> Sum:
        return jax.tree.map(jnp.float64, total)

    floor = Sum(jnp.where(given.sign > 0, given.log_floor, 0.0), jnp.zeros(2))
    total = lax.cond(
        given.on_floor, lambda: in_float64(floor), lambda: in_float64(summation(given))
    )
    log_clb, log_clsb = total.logs

    # The rest only estimates the error: from rounding, the tables' ends and grouping.
    given, fixed = lax.stop_gradient((given, total))
    rest = 1e-11 + 0.1 * given.tie + given.tie_break_shift + found.spline_error
    rest += 10 * jnp.minimum(given.missing, 1.0)
    misplaced = fixed.misplaced
    if given.cells is not None:
        misplaced += jnp.where(given.on_floor, 0.0, grouping.misplaced(given, given.cells, fixed))
        rest += grouping.normalisation_error(given) + grouping.interpolation_error(
            given, given.cells, fixed
        )
        rest += jnp.where(given.on_floor, 0.0, grouping.steep_cell_error(given, given.cells, fixed))
    error = misplaced * jnp.abs(fixed.gain[1] - fixed.gain[0]) + fixed.error + rest
    precision = jnp.maximum(summation.precision, _BAND_PRECISION * tail.expected)
    tails = Tails.of(
        log_clb[None],
        log_clsb[None],
        error=error,
        tail_error=misplaced * jnp.max(fixed.gain) + fixed.tail_error + rest,
        noise=jnp.minimum(error, 0.1) * precision,
        secant_tolerance=jnp.minimum(error, 0.1) * _SECANT_FRACTION,
        gap=total.gap,
        status=jnp.where(fixed.error < jnp.inf, Status.OK, Status.INACCURATE),
    )
    if given.cells is not None:
        tails = grouping.smoothed(tails, alone=len(given.y) == 1)
    return _if_tabulated(tails, given.missing)


@jit()
def _if_tabulated(tails: Tails, missing: Array) -> Tails:
    """The tails, marked as failed if the tables were too narrow for them."""
    return tails._replace(
        log_clb=tails.log_clb + jnp.where(missing < jnp.inf, 0.0, jnp.nan),
        status=jnp.where(missing < _MOST_MISSING, tails.status, Status.TABLE_TOO_SMALL),
    )


@jit()
def _p_value(channels: Channels, observed: Array, upper: Tails) -> PValue:
    # The background alone cannot give an event where there is none.
    zero_background_event = jnp.any(channels.signal_only & (observed > 0))
    return PValue(
        jnp.where(zero_background_event, -jnp.inf, upper.log_clb[0]),
        jnp.where(zero_background_event, 0.0, upper.tail_error[0]),
        jnp.where(zero_background_event, Status.OK, upper.status[0]),
    )

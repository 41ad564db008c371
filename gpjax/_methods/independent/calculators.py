"""The calculators for independent channels: tabulate P(n | s), and then sum or count toys."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood import tables
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.groups import Focus
from gpjax._likelihood.layout import WIDTHS, Layout
from gpjax._likelihood.tables import Tables
from gpjax._methods import counting
from gpjax._methods.calculator import WORST_LIMIT, Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.independent import draws, flat, grouping
from gpjax._methods.independent.estimate import ceiling, fitted
from gpjax._methods.independent.statistic import Statistic, Sum, statistic
from gpjax._methods.independent.tilting import Tail
from gpjax._numerics.arrays import constant, namespace
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.status import Status

# The tables serve if less tilted probability than this lies at their ends.
_MOST_MISSING = 1e-7
_MOST_REFOCUSINGS = 8
# An expected limit has no derivative to be smooth for, so this fraction of its error will do.
_BAND_PRECISION = 0.01
# Over this fraction of its error, no jump of CLs matters to a secant.
_STRAIGHT = 0.2


class Summation(Protocol):
    """Hashable settings, and a way to sum the statistic's distribution."""

    @property
    def set_aside(self) -> bool:
        """Whether it wants the outcomes that are certainly low set aside."""

    @property
    def precision(self) -> float:
        """The fraction of its error to which a limit is worth locating."""

    def __call__(self, statistic: Statistic) -> Sum: ...


class Prepared(NamedTuple):
    tail: Tail
    background: Any
    focus: Focus
    refocusings: Any  # how many more the cells may have


@dataclass(frozen=True)
class Tabulated(Calculator):
    """`channels` are the model's at the indices `picked`."""

    channels: Channels
    picked: Any
    layout: Layout = field(metadata={"static": True})
    zero_background: bool = field(metadata={"static": True})

    @property
    def jump_error(self) -> Any:
        if self.layout.grouped and self.channels.prior == "gamma":
            return flat.jump_error(self.channels, super().jump_error)
        return super().jump_error

    def min_resolvable_s(self, observed: Array) -> Array:
        # However wide its prior, a channel bends log CLs once its signal nears the count seen.
        strength = self.channels.signal + self.channels.signal_sigma
        bend = 1 / jnp.max(strength / (observed[self.picked] + 1))
        return (1e-3 if self.layout.grouped else 1e-5) * jnp.fmin(self.channels.resolution(0), bend)

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        # A likelihood needs no table, except to convolve.
        layout = Layout(self.layout.width, grouped=self.layout.grouped)
        layout = layout if self.channels.convolved else Layout(1)
        if thresholds.expected:
            counts: Any = np.zeros(len(self.picked))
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
        """The tables at s. Cells are first moved to where the tail needs them, once."""
        if self.layout.grouped:
            channels, background, tail, at = constant(
                (self.channels, prepared.background, prepared.tail, s)
            )

            def step(state: tuple[Focus, Array]) -> tuple[Focus, Array]:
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
    summation: Summation = field(metadata={"static": True})
    last_resort: bool = field(default=False, metadata={"static": True})
    fusible: ClassVar[bool] = True

    @property
    def batch(self) -> int | None:
        # An accelerator needs many small points at once. On a CPU one at a time is fastest.
        small = len(self.channels.signal) * self.layout.width <= 4096
        return 128 if small and jax.default_backend() != "cpu" else None

    def aim(self, usual: float, is_limit: bool, sigmas: Any, tail_error: Any) -> Any:
        if self.last_resort:
            return WORST_LIMIT
        # Quasi-random points lose their edge beyond a few dimensions.
        aim = usual * min(max(1.0, len(self.channels.signal) / 5), 8.0)
        # No other sum can place a cliff in CLs much better.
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
    """Once the tables are made the prior has done its work, and one program serves them all.

    Only the gamma needs its own, for a flat Q.
    """
    return replace(channels, prior="gamma" if channels.prior == "gamma" else "", smeared=False)


@jit("zero_background")
def _refocus(
    channels: Channels,
    s: Array,
    found: Tables,
    tail: Tail,
    focus: Focus,
    left: Array,
    *,
    zero_background: bool,
) -> tuple[Focus, Array]:
    assert found.cells is not None
    given = statistic(channels, s, found, tail, set_aside=False, zero_background=zero_background)
    moved, coarse = grouping.refocus(given, found.cells, focus)
    # On a flat Q no tilt reaches the threshold.
    short = flat.follows_count(channels) & (moved.centre < moved.anchor - moved.spread)
    moved = moved._replace(centre=jnp.where(short, moved.anchor, moved.centre))
    moved = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), moved, focus)
    return moved, (left - 1) * coarse


@jit("zero_background", quick=4096)
def _source(
    channels: Channels, s: Array, found: Tables, tail: Tail, *, zero_background: bool
) -> Any:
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
        rest += grouping.defect(given) + grouping.coarseness(given, given.cells, fixed)
        rest += jnp.where(given.on_floor, 0.0, grouping.straddling(given, given.cells, fixed))
    error = misplaced * jnp.abs(fixed.gain[1] - fixed.gain[0]) + fixed.error + rest
    precision = jnp.maximum(summation.precision, _BAND_PRECISION * tail.expected)
    tails = Tails.of(
        log_clb[None],
        log_clsb[None],
        error=error,
        tail_error=misplaced * jnp.max(fixed.gain) + fixed.tail_error + rest,
        noise=jnp.minimum(error, 0.1) * precision,
        secant_tolerance=jnp.minimum(error, 0.1) * _STRAIGHT,
        gap=total.gap,
        status=jnp.where(fixed.error < jnp.inf, Status.OK, Status.INACCURATE),
    )
    if given.cells is not None:
        tails = grouping.smoothed(tails, alone=len(given.y) == 1)
    return _if_tabulated(tails, given.missing)


@jit()
def _if_tabulated(tails: Tails, missing: Array) -> Tails:
    return tails._replace(
        log_clb=tails.log_clb + jnp.where(missing < jnp.inf, 0.0, jnp.nan),
        status=jnp.where(missing < _MOST_MISSING, tails.status, Status.TABLE_TOO_SMALL),
    )


@jit()
def _p_value(channels: Channels, observed: Array, upper: Tails) -> PValue:
    # The background alone cannot give an event where there is none.
    zero_background_event = jnp.any(channels.no_background & ~channels.no_signal & (observed > 0))
    return PValue(
        jnp.where(zero_background_event, -jnp.inf, upper.log_clb[0]),
        jnp.where(zero_background_event, 0.0, upper.tail_error[0]),
        jnp.where(zero_background_event, Status.OK, upper.status[0]),
    )

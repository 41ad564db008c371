"""The expected yields as a function of θ: a few blocks of arrays, each None where it is unused.

The axes are P for a channel's processes, C for channels, and R for regions: runs of channels that
share their normalisations, as the bins of one histogram do. B is a batch of θ. It comes last
because a CPU vectorises the last axis alone, and the others may be very short.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint.formulas import FormulaCall, evaluate
from gpjax._numerics.arrays import dot, namespace
from gpjax._numerics.folds import product, stored, total, weigh

# A matrix product over every region beats looking up each channel's own, up to this many.
_FEW_REGIONS = 32


def along(constants: Array, x: Array, axes: int = 1) -> Array:
    """`constants` with a unit axis for each axis of x before its last `axes`."""
    return constants[(None,) * (x.ndim - axes)]


def pick(theta: Array, index: Array) -> Array:
    return rows(theta, index, axis=-1)


def rows(x: Array, index: Array, axis: int = 0) -> Array:
    # With 64-bit indices the derivative warns under a caller's 32-bit `jit`.
    return namespace(x, index).take(x, index.astype(np.int32), axis=axis, mode="clip")


def smooth_sign(x: Array) -> Array:
    """sign(x), rounded off within |x| < 1 so that it has two continuous derivatives."""
    x = namespace(x).clip(x, -1.0, 1.0)
    return x * (15 + x**2 * (3 * x**2 - 10)) / 8


def terms_of(theta: np.ndarray, shared: int, named: int) -> np.ndarray:
    """A block's `terms`. After the first `named`, a term of θ = 0 is padding."""
    real = np.flatnonzero((theta > 0) | (np.arange(len(theta)) < max(named, 1)))
    table, used = (
        np.full((np.bincount(theta[real]).max(), 1 + shared), len(theta)),
        np.zeros(shared, int),
    )
    for term in real:
        table[used[theta[term]], 1 + theta[term]] = term
        used[theta[term]] += 1
    return table


class Blend(NamedTuple):
    """A sum over terms of θ·odd + θ·smooth_sign(steepness·θ)·even: two lines, smoothly joined.

    `theta` [terms] gives each term's θ. `odd` and `even` are [terms, P, R or C]. `terms`
    [any, 1 + G] lists the terms of s and each θ, and is filled up with one past the last.
    """

    theta: Array
    steepness: Array
    odd: Array
    even: Array | None
    terms: Array

    def __call__(self, shared: Array) -> Array:
        x = stored(rows(shared, self.theta))
        if self.even is None:
            return weigh(self.odd, x)
        rounded = stored(x * smooth_sign(self.steepness[:, None] * x))
        return weigh(self.odd, x) + weigh(self.even, rounded)


class Polynomials(NamedTuple):
    """HistFactory's factors: up^θ above 1, down^-θ below -1, and a sixth-order polynomial between.

    `theta` [terms] gives each term's θ. `log_up` and `log_down` are [terms, P, R], and
    `coefficients` has θ¹ to θ⁶ before those axes. `terms` is as in `Blend`.
    """

    theta: Array
    log_up: Array
    log_down: Array
    coefficients: Array
    terms: Array

    def inner(self, x: Array, order: int = 0) -> Array:
        """The polynomials at x [terms, B], or their derivative of some order: [terms, P, R, B]."""
        value = namespace(x).zeros(())
        for power in range(len(self.coefficients), order - 1, -1):
            coefficient = self.coefficients[power - 1][..., None] if power else 1.0
            value = value * x[:, None, None, :] + math.perm(power, order) * coefficient
        return value

    def __call__(self, shared: Array) -> Array:
        xp = namespace(self, shared)
        x = stored(rows(shared, self.theta))
        above, below = xp.where(x >= 1, x, 0.0), xp.where(x <= -1, -x, 0.0)
        outer = xp.exp(weigh(self.log_up, above) + weigh(self.log_down, below))
        return outer * product(self.inner(xp.where(abs(x) < 1, x, 0.0)))


class Templates(NamedTuple):
    """Combine keeps a morphed histogram above `floor` [P, C], and restores its `total` [P, R].

    A total of zero leaves the histogram as it is.
    """

    floor: Array
    total: Array


class Morph(NamedTuple):
    """The yields before any factor, and what their slopes need. All broadcast to [P, C, B].

    A yield moves `by_shape` per unit of `Yields.shapes`, and `by_log` per unit of `log_shapes`.
    Where a histogram's total is restored, each bin then gives back its `share` of the gain.
    A template's bin is `height` above its floor, before that is applied and before the `scale`
    that restores the total.
    """

    yields: Array
    by_shape: Array
    by_log: Array
    share: Array | None = None
    height: Array | None = None
    scale: Array | None = None


class ProcessYields(NamedTuple):
    """Each process's yield [P, C, B], its `gain` from every factor, and its pooled variance."""

    yields: Array
    gain: Array
    variances: Array | None
    morph: Morph


class Parts(NamedTuple):
    """The yields at one θ, per channel: `signal` per unit of s, and `background`.

    `pooled` is None, or a deviate and the variances of the simulated signal and background.
    """

    signal: Array
    background: Array
    pooled: tuple[Array, Array, Array] | None

    def total(self, s: Array | float) -> Array:
        """The sum, which may be negative. `s` is a scalar, or has the yields' rank."""
        xp = namespace(self, s)
        linear = s * self.signal + self.background
        if self.pooled is not None:
            deviate, of_signal, of_background = self.pooled
            linear = linear + deviate * xp.sqrt(s**2 * of_signal + of_background + TINY)
        return linear

    def at(self, s: Array | float) -> Array:
        """The Poisson rates, never negative."""
        rates = self.total(s)
        return namespace(rates).where(rates < 0, 0.0, rates) + TINY


class Yields(NamedTuple):
    """A process expects (its morphed `base` + local shifts) × every factor.

    base, is_signal  [P, C]; the second is 1 or 0
    regions          [R, C], 1 where a channel is in a region; None if each is its own
    shapes           adds to the base, and `log_shapes` to its logarithm
    scales           the logarithm of a factor on each region
    factors          [factors, P, C]: which θ, or which value of the `formulas` after them,
                     multiplies the yield; one past the last for none
    local_shifts     [layers, P, C]: the yield added per unit of the channel's own θ
    local_logs       the same for the yield's logarithm
    local_factors    the same shape: 1 where that θ multiplies the yield, and else 0
    pooled           [P, C]: variances whose sum the first layer's θ draws on, as one deviate
    dropped          the bins that a selection has cut from templates, which still count in their
                     totals: only what `morph` needs, with the same terms and regions, and no total
    counted          [C]: 0 for a masked channel, which then expects nothing, and else 1
    """

    base: Array
    is_signal: Array
    regions: Array | None = None
    shapes: Blend | None = None
    log_shapes: Blend | None = None
    templates: Templates | None = None
    scales: Blend | None = None
    polynomials: Polynomials | None = None
    factors: Array | None = None
    local_shifts: Array | None = None
    local_logs: Array | None = None
    local_factors: Array | None = None
    pooled: Array | None = None
    formulas: tuple[FormulaCall, ...] = ()
    dropped: "Yields | None" = None
    counted: Array | None = None

    @property
    def has_even_part(self) -> bool:
        """Whether the two variations of some nuisance may move a yield the same way."""
        blends = self.shapes, self.log_shapes, self.scales
        return self.polynomials is not None or any(b and b.even is not None for b in blends)

    def always_empty(self) -> Array:
        """[C]: the channels where no process expects an event at any θ, a floor aside."""
        xp = namespace(self)
        floor = 0.0 if self.templates is None else xp.maximum(self.templates.floor, 0.0)
        filled = self.base > floor
        shapes = () if self.shapes is None else (self.shapes.odd, self.shapes.even)
        for table in (*shapes, self.local_shifts, self.pooled):
            if table is not None:
                filled = filled | xp.any(table.reshape(-1, *filled.shape) != 0, axis=0)
        empty = ~xp.any(filled, axis=0)
        return empty if self.counted is None else empty | (self.counted == 0)

    def per_channel(self, x: Array) -> Array:
        """[..., R, B] as [..., C, B]."""
        xp = namespace(self, x)
        if self.regions is None or len(self.regions) == 1:
            return xp.broadcast_to(x, (*x.shape[:-2], self.base.shape[1], x.shape[-1]))
        return rows(x, dot(np.arange(float(len(self.regions))), self.regions), axis=-2)

    def per_region(self, x: Array) -> Array:
        """The sums of [..., C, B] over each region: [..., R, B]."""
        xp = namespace(self, x)
        if self.regions is None:
            return x
        if len(self.regions) == 1:
            return total(x, x.ndim - 2)[..., None, :]
        return xp.swapaxes(dot(xp.swapaxes(x, -1, -2), self.regions.T), -1, -2)

    def over_processes(self, x: Array, weights: Array) -> Array:
        """Σ over processes of x [terms, P, R, B or 1] × weights [P, C, B]: [terms, C, B]."""
        return total(self.per_channel(x) * weights[None], 1)

    def morph(self, shared: Array) -> Morph:
        xp = namespace(self, shared)
        raw, stretch = self.base[..., None], xp.ones((1, 1, 1))
        if self.shapes is not None:
            raw = raw + self.shapes(shared)
        if self.log_shapes is not None:
            stretch = xp.exp(self.log_shapes(shared))
            raw = raw * stretch
        if self.templates is None:
            return Morph(raw, stretch, raw)
        floor, integral = (x[..., None] for x in self.templates)
        floored, kept = xp.where(raw < floor, floor, raw), integral > 0
        sums = self.per_region(floored)
        if self.dropped is not None:
            sums = sums + self.dropped.per_region(self.dropped.morph(shared).yields)
        inverse = xp.where(kept, 1 / xp.where(kept, sums, 1.0), 0.0)
        scale = self.per_channel(xp.where(kept, integral * inverse, 1.0))
        passed = xp.where(raw < floor, 0.0, scale)
        share = floored * self.per_channel(inverse)
        return Morph(floored * scale, stretch * passed, raw * passed, share, raw - floor, scale)

    def free_factors(self, shared: Array) -> Array:
        """[factors, P, C, B]. None is quite zero, so that a yield over its factor is its slope."""
        assert self.factors is not None
        if self.formulas:
            derived = evaluate(self.formulas, shared)
            shared = namespace(derived).concatenate([shared, derived])
        xp = namespace(self, shared)
        return rows(xp.concatenate([shared + TINY, np.ones((1, shared.shape[1]))]), self.factors)

    def region_factors(self, shared: Array) -> Array:
        """The product of the factors that are the same throughout a region: [P, R, B]."""
        xp, regions = namespace(self, shared), self.base.T if self.regions is None else self.regions
        factor = xp.ones((len(self.base), len(regions), shared.shape[1]))
        if self.scales is not None:
            factor = factor * xp.exp(self.scales(shared))
        if self.polynomials is not None:
            factor = factor * self.polynomials(shared)
        return factor

    def normalisation(self, shared: Array) -> Array:
        """The product of the factors that the shared parameters set: [P, C, B]."""
        factor = self.per_channel(self.region_factors(shared))
        if self.factors is not None:
            factor = factor * product(self.free_factors(shared))
        return factor if self.counted is None else factor * self.counted[None, :, None]

    def cells(self, shared: Array, local: Array) -> ProcessYields:
        xp, own = namespace(self, shared, local), local[:, None]
        morph, factor = self.morph(shared), stored(self.normalisation(shared))
        shifted, gain = morph.yields, factor
        if self.local_shifts is not None:
            shifted = shifted + total(own * self.local_shifts[..., None])
        if self.local_logs is not None:
            gain = gain * xp.exp(total(own * self.local_logs[..., None]))
        if self.local_factors is not None:
            gain = gain * product(xp.where(self.local_factors[..., None] > 0, own + TINY, 1.0))
        variances = None if self.pooled is None else factor**2 * self.pooled[..., None]
        return ProcessYields(shifted * gain, gain, variances, morph)

    def summed(self, cells: ProcessYields, local: Array) -> Parts:
        """The totals [C, B]."""

        def totals(x: Array) -> tuple[Array, Array]:
            is_signal = self.is_signal[..., None]
            return total(x * is_signal), total(x * (1 - is_signal))

        pooled = None if cells.variances is None else (local[0], *totals(cells.variances))
        return Parts(*totals(cells.yields), pooled)

    def parts(self, shared: Array, local: Array) -> Parts:
        """At the parameters `shared` [..., G] and `local` [..., layers, C]: totals [..., C]."""
        xp, outer = namespace(self, shared, local), shared.shape[:-1]
        theta = xp.transpose(shared.reshape(math.prod(outer), shared.shape[-1]))
        own = xp.moveaxis(local.reshape(math.prod(outer), *local.shape[-2:]), 0, -1)
        per_bin = self.shapes, self.log_shapes, self.factors, self.counted
        few_regions = self.regions is not None and len(self.regions) <= _FEW_REGIONS
        if few_regions and not len(own) and all(block is None for block in per_bin):
            parts = self._by_regions(theta)
        else:
            parts = self.summed(self.cells(theta, own), own)
        return jax.tree.map(lambda x: x.T.reshape(*outer, len(x)), parts)

    def _by_regions(self, shared: Array) -> Parts:
        """Where θ only scales whole histograms, each total is one matrix product."""
        assert self.regions is not None
        factors = self.region_factors(shared).reshape(-1, shared.shape[1])
        contents = self.morph(shared).yields[:, None, :, 0] * self.regions[None]
        signal = contents * self.is_signal[:, None]
        tables = [y.reshape(len(factors), -1) for y in (signal, contents - signal)]
        return Parts(weigh(tables[0], factors), weigh(tables[1], factors), None)

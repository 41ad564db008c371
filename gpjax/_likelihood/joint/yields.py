"""The expected yields as a function of θ: a few blocks of arrays, each None where it is unused.

The axes are P for a channel's processes, C for channels, and R for regions: runs of channels that
share their normalisations, as the bins of one histogram do. θ may have leading axes.
"""

from typing import Any, NamedTuple

from jax import Array

from gpjax._likelihood.channels import TINY
from gpjax._numerics.arrays import dot, namespace


def along(constants: Any, x: Any, axes: int = 1) -> Any:
    """`constants` with a unit axis for each axis of x before its last `axes`."""
    return constants[(None,) * (x.ndim - axes)]


def pick(theta: Any, index: Any) -> Any:
    return namespace(theta, index).take(theta, index, axis=-1, mode="clip")


def smooth_sign(x: Any) -> Any:
    """sign(x), rounded off within |x| < 1 so that it has two continuous derivatives."""
    x = namespace(x).clip(x, -1.0, 1.0)
    return x * (15 + x**2 * (3 * x**2 - 10)) / 8


class Blend(NamedTuple):
    """A sum over terms of θ·odd + θ·smooth_sign(steepness·θ)·even: two lines, smoothly joined.

    `index` [terms] gives each term's θ. `odd` and `even` are [terms, P, R or C].
    """

    index: Array
    steepness: Array
    odd: Array
    even: Array | None

    def __call__(self, theta: Array) -> Array:
        x = pick(theta, self.index)
        if self.even is None:
            return dot(x, self.odd)
        return dot(x, self.odd) + dot(x * smooth_sign(along(self.steepness, x) * x), self.even)


class Polynomials(NamedTuple):
    """HistFactory's factors: up^θ above 1, down^-θ below -1, and a sixth-order polynomial between.

    `index`, `log_up` and `log_down` are [factors, P, R], and `coefficients` has θ¹ to θ⁶ first.
    """

    index: Array
    log_up: Array
    log_down: Array
    coefficients: Array

    def __call__(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        x = pick(theta, self.index)
        inner, inside = xp.zeros_like(x), abs(x) < 1
        for power in reversed(range(len(self.coefficients))):
            inner = (inner + along(self.coefficients[power], x, 3)) * x
        slope = xp.where(x > 0, along(self.log_up, x, 3), -along(self.log_down, x, 3))
        outer = xp.exp(xp.sum(xp.where(inside, 0.0, slope * x), axis=-3))
        return outer * product(xp.where(inside, 1 + inner, 1.0))


def product(factors: Array) -> Array:
    """Over the axis before [P, R or C]."""
    return namespace(factors).prod(factors, axis=-3)


class Templates(NamedTuple):
    """Combine keeps a morphed histogram above `floor` [P, C], and restores its `total` [P, R].

    A total of zero leaves the histogram as it is.
    """

    floor: Array
    total: Array


class Parts(NamedTuple):
    """The yields at one θ, per channel: `signal` per unit of s, and `background`.

    `pooled` is None, or a deviate and the variances of the simulated signal and background.
    """

    signal: Array
    background: Array
    pooled: tuple[Array, Array, Array] | None

    def at(self, s: Array | float) -> Array:
        """The Poisson rates, never negative. `s` is a scalar, or has the yields' rank."""
        xp = namespace(self, s)
        total = s * self.signal + self.background
        if self.pooled is not None:
            deviate, of_signal, of_background = self.pooled
            total = total + deviate * xp.sqrt(s**2 * of_signal + of_background + TINY)
        return xp.where(total < 0, 0.0, total) + TINY


class Yields(NamedTuple):
    """A process expects (its morphed `base` + local shifts) × every factor.

    base, is_signal  [P, C]; the second is 1 or 0
    regions          [R, C], 1 where a channel is in a region; None if each is its own
    shapes           adds to the base, and `log_shapes` to its logarithm
    scales           the logarithm of a factor on each region
    factors          [factors, P, C]: which θ multiplies the yield; one past the last for none
    local_shifts     [layers, P, C]: the yield added per unit of the channel's own θ
    local_logs       the same for the yield's logarithm
    local_factors    the same shape: 1 where that θ multiplies the yield, and else 0
    pooled           [P, C]: variances whose sum the first layer's θ draws on, as one deviate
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

    def per_channel(self, per_region: Array) -> Array:
        return per_region if self.regions is None else dot(per_region, self.regions)

    def morphed(self, shared: Array) -> Array:
        """The yields before any factor: [..., P, C]."""
        xp = namespace(self, shared)
        yields = along(self.base, shared)
        if self.shapes is not None:
            yields = yields + self.shapes(shared)
        if self.log_shapes is not None:
            yields = yields * xp.exp(self.log_shapes(shared))
        if self.templates is not None:
            floor, total = (along(x, shared) for x in self.templates)
            yields = xp.where(yields < floor, floor, yields)
            sums = yields if self.regions is None else dot(yields, self.regions.T)
            scale = xp.where(total > 0, total / xp.where(total > 0, sums, 1.0), 1.0)
            yields = yields * self.per_channel(scale)
        return yields

    def normalisation(self, shared: Array) -> Array:
        """The product of the factors that the shared parameters set: [..., P, C]."""
        xp = namespace(self, shared)
        factor = along(xp.ones_like(self.base), shared)
        if self.scales is not None:
            factor = factor * self.per_channel(xp.exp(self.scales(shared)))
        if self.polynomials is not None:
            factor = factor * self.per_channel(self.polynomials(shared))
        if self.factors is not None:
            values = xp.concatenate([shared, xp.ones_like(shared[..., :1])], axis=-1)
            factor = factor * product(pick(values, self.factors))
        return factor

    def parts(self, shared: Array, local: Array) -> Parts:
        """At the parameters `shared` [..., G] and `local` [..., layers, C]."""
        xp = namespace(self, shared, local)
        yields, factor = self.morphed(shared), self.normalisation(shared)
        own = local[..., None, :]
        if self.local_shifts is not None:
            yields = yields + xp.sum(own * along(self.local_shifts, shared), axis=-3)
        if self.local_logs is not None:
            yields = yields * xp.exp(xp.sum(own * along(self.local_logs, shared), axis=-3))
        if self.local_factors is not None:
            yields = yields * product(xp.where(along(self.local_factors, shared) > 0, own, 1.0))

        def totals(x: Array) -> tuple[Array, Array]:
            is_signal = along(self.is_signal, shared)
            x = xp.broadcast_to(x, (*shared.shape[:-1], *self.base.shape))
            return xp.sum(x * is_signal, axis=-2), xp.sum(x * (1 - is_signal), axis=-2)

        pooled = None
        if self.pooled is not None:
            pooled = (local[..., 0, :], *totals(factor**2 * along(self.pooled, shared)))
        return Parts(*totals(yields * factor), pooled)

"""log Σₖ P(k signal counts) P(n - k background counts), where the recursion does not apply.

Few counts are summed one by one, and many by quadrature, at a cost that does not depend on n.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.priors import LARGEST_COUNT
from gpjax._numerics import logarithm
from gpjax._numerics.loops import take

# Stands for log 0 where -inf would turn a derivative into NaN.
LOG_ZERO = -1e30
# Terms are summed this many at a time. More would run faster, and compile for longer.
CHUNK = 32

# The first eight terms at either end are summed. The last four weights hold Euler and Maclaurin's
# correction to the integral that takes over from there.
_SUMMED = 8
_END_WEIGHTS = np.append(np.ones(_SUMMED), [0, 0])
_END_WEIGHTS[-4:] += np.array([17, -291, 291, -17]) / 5760
# The trapezoid rule's nodes, out to sixteen widths of the peak.
_NODES = np.linspace(-2.8, 2.8, 40)
# Newton's steps towards that peak. Each costs three nodes; too few leave the nodes off centre.
_PEAK_STEPS = 5
# More knots cost time, and would make a spline's log P closer than half of `SPLINE_ERROR`.
_KNOTS = 512
SPLINE_ERROR = 2e-6


def summed(signal: Array, background: Array, size: int) -> Array:
    """log Σₖ exp(signal[k] + background[j + reach - 1 - k]) for j < size, in each channel.

    `reach`, the length of `signal`, is a multiple of `CHUNK`. A sum that needs more terms is NaN.
    """
    reach = signal.shape[1]
    if size == 1:
        total = jax.nn.logsumexp(signal + background[:, ::-1], axis=1, keepdims=True)
    else:

        @jax.checkpoint
        def add(total: Array, k: Array) -> tuple[Array, None]:
            part = lax.dynamic_slice_in_dim(signal, k, CHUNK, axis=1)
            rest = lax.dynamic_slice_in_dim(background, reach - CHUNK - k, size + CHUNK - 1, 1)
            terms = [part[:, -1 - i, None] + rest[:, i : i + size] for i in range(CHUNK)]

            def merge() -> Array:
                top = lax.stop_gradient(jax.tree.reduce(jnp.maximum, terms, total))
                return top + logarithm.log(sum(jnp.exp(term - top) for term in [total, *terms]))

            # Most chunks of a wide table lie far past the peak of every sum.
            bound = jnp.max(part, axis=1, keepdims=True) + rest[:, CHUNK - 1 :]
            matters = (bound > total - 45) | (terms[0] > total - 45)
            return lax.cond(jnp.any(matters), merge, lambda: total), None

        start = jnp.full((len(signal), size), LOG_ZERO)
        total = lax.scan(add, start, jnp.arange(0, reach, CHUNK))[0]
    cut_short = signal[:, -1:] + background[:, :size] > total - 30
    return jnp.where(cut_short, jnp.nan, total)


def small_signal(background: Array, first_moment: Array, second_moment: Array) -> Array:
    """The convolution as a Taylor series in the signal's rate r, given E r and E r²/2.

    It serves at zero signal, where a sum of logarithms has lost its derivatives. `background` is
    log P [channels, counts], and starts two counts before the result.
    """
    here = background[:, 2:]
    back, further = (jnp.exp(jnp.minimum(background[:, j : j - 2] - here, 300.0)) for j in (1, 0))
    return here + jnp.log1p(
        first_moment[:, None] * (back - 1) + second_moment[:, None] * (further - 2 * back + 1)
    )


class Distribution(NamedTuple):
    """log P at any count ≥ 0, whole or not, and roughly the mean and variance."""

    log_p: Callable[[Array], Array]
    mean: Array
    variance: Array


def integrated(signal: Distribution, background: Distribution, n: Array) -> Array:
    """log P of the sum of two counts, at the values `n`, a vector.

    The terms at either end are summed, and the rest are taken as an integral over k, by the
    trapezoid rule on sinh-spaced nodes about the integrand's peak.
    """
    # Between the summed ends, t is the log of the ratio of k's distances from the two.
    inset, length = _SUMMED - 0.5, jnp.maximum(n - 2 * _SUMMED + 1, 1e-9)

    def place(t: Array) -> tuple[Array, Array, Array]:
        """k, n - k, and dk/dt."""
        small = jnp.exp(-jnp.abs(t))
        share = 1 / (1 + small)
        short, long = length * small * share, length * share
        k, rest = jnp.where(t < 0, short, long), jnp.where(t < 0, long, short)
        return inset + k, inset + rest, short * share

    def newton_step(peak: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Newton's step to the integrand's peak, by differences over its width."""
        t, width = peak
        k, rest, slope = place(t + width * np.arange(-1.0, 2.0)[:, None])
        terms = signal.log_p(k) + background.log_p(rest) + logarithm.log(slope)
        left, middle, right = lax.stop_gradient(terms)
        curvature = jnp.maximum(2 * middle - left - right, 1e-9)
        step = jnp.clip(width * (right - left) / (2 * curvature), -2.0, 2.0)
        return (t + step, jnp.minimum(width / jnp.sqrt(curvature), 1.5)), None

    peak = lax.stop_gradient(_gaussian_peak(signal, background, n, inset))
    centre, width = lax.scan(newton_step, peak, length=_PEAK_STEPS)[0]
    k, rest, slope = place(centre + 2 * width * np.sinh(_NODES)[:, None])
    middle = 2 * width * (_NODES[1] - _NODES[0]) * np.cosh(_NODES)[:, None] * slope

    # Where the two ends meet they are the whole sum, and each term must count once.
    end = jnp.arange(_SUMMED + 2.0)[:, None]
    met, other = n < 2 * len(end), jnp.maximum(n - end, 0.0)
    lower = jnp.where(met, end <= n, _END_WEIGHTS[:, None])
    upper = jnp.where(met, other >= len(end), _END_WEIGHTS[:, None])
    weights = jnp.concatenate([middle * ~met, lower, upper])

    def at_nodes(part: Distribution, inner: Array) -> list[Array]:
        """The counts at the near end are the same for every n, and are worked out once."""
        values = part.log_p(jnp.concatenate([inner, other]))
        return [*jnp.split(values, [len(inner)]), part.log_p(end)]

    (a, a_far, a_near), (b, b_far, b_near) = at_nodes(signal, k), at_nodes(background, rest)
    terms = jnp.where(
        weights != 0, jnp.concatenate([a + b, a_near + b_far, a_far + b_near]), LOG_ZERO
    )
    top = lax.stop_gradient(jnp.max(terms, axis=0))
    # The corrections can outweigh the sum only far out in a tail, where the largest term serves.
    return top + jnp.log(jnp.maximum(jnp.sum(weights * jnp.exp(terms - top), axis=0), 1e-12))


def _gaussian_peak(
    signal: Distribution, background: Distribution, n: Array, inset: float
) -> tuple[Array, Array]:
    """The peak in t and its width, if both distributions were Gaussian."""
    share = (signal.variance + 1) / (signal.variance + background.variance + 2)
    variance = share * (background.variance + 1)
    excess = n - signal.mean - background.mean

    def distance(x: Array) -> Array:
        """From the end to the peak of that distance times the Gaussian about x."""
        far = jnp.abs(x) + jnp.sqrt(x**2 + 4 * variance)
        return jnp.where(x > 0, far / 2, 2 * variance / far)

    k = distance(signal.mean + share * excess - inset)
    rest = distance(background.mean + (1 - share) * excess - inset)
    return jnp.log(k / rest), jnp.minimum(jnp.sqrt(variance) * (1 / k + 1 / rest), 1.0)


class Spline(NamedTuple):
    """A cubic interpolation of a distribution's log P. The leading axis is the channel.

    It follows log(1 - log P) against asinh((log(1 + n) - centre) / scale), which is nearly
    straight in the peak, in both tails and near zero. Knots lie `step` apart from `origin` on.
    """

    mean: Array
    variance: Array
    centre: Array
    scale: Array
    origin: Array
    step: Array
    cubics: Array  # [channels, 4, knots - 1]

    @classmethod
    def of(cls, log_p: Callable[[Array], Array], mean: Array, variance: Array) -> "Spline":
        """`log_p` takes counts [channels, knots]."""
        mean, variance = lax.stop_gradient((mean, variance))
        centre, scale = jnp.log1p(mean), jnp.minimum(jnp.sqrt(variance + 1) / (mean + 1), 0.5)
        origin = jnp.arcsinh(-centre / scale)
        step = (jnp.arcsinh((np.log(LARGEST_COUNT) - centre) / scale) - origin) / (_KNOTS - 1)
        knots = jnp.sinh(origin[:, None] + step[:, None] * np.arange(_KNOTS)[None, :])
        counts = jnp.expm1(centre[:, None] + scale[:, None] * knots).at[:, 0].set(0.0)
        y = jnp.log1p(-jnp.clip(log_p(counts), LOG_ZERO, 0.5))
        # One more value at either end continues the cubic there.
        ends = [4 * v[:, :1] - 6 * v[:, 1:2] + 4 * v[:, 2:3] - v[:, 3:4] for v in (y, y[:, ::-1])]
        y = jnp.concatenate([ends[0], y, ends[1]], axis=1)
        a, b, c, d = (y[:, i : i + _KNOTS - 1] for i in range(4))
        cubics = [b, c - a / 3 - b / 2 - d / 6, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2]
        return cls(mean, variance, centre, scale, origin, step, jnp.stack(cubics, axis=1))

    def of_channel(self, channel: Array) -> Distribution:
        return Distribution(
            partial(self.log_p, channel), self.mean[channel], self.variance[channel]
        )

    def log_p(self, channel: Array, n: Array) -> Array:
        x = (logarithm.log(1 + n) - self.centre[channel]) / self.scale[channel]
        u = jnp.sign(x) * logarithm.log(jnp.abs(x) + jnp.sqrt(x**2 + 1))
        u = jnp.clip((u - self.origin[channel]) / self.step[channel], 0.0, _KNOTS - 1 - 1e-9)
        index, f = u.astype(jnp.int32), u - jnp.floor(u)
        a, b, c, d = (take(row, index) for row in self.cubics[channel])
        return 1 - jnp.exp(a + f * (b + f * (c + f * d)))

"""Quantiles of the gamma distribution, tabulated against the standard normal deviate."""

import math

import numpy as np
from jax import lax

from gpjax._numerics.arrays import AnyArray, erf, namespace
from gpjax._numerics.quadrature import DEPTH, LOG_ROOT_TWO_PI

# Cubic pieces of this length give a quantile to about 1e-5, out to a probability of 1e-15.
_STEP, _REACH = 0.5, 8.0
_KNOTS = np.arange(-_REACH, _REACH + _STEP, _STEP)
_LOG_TAILS = np.log([math.erfc(abs(z) / math.sqrt(2)) / 2 for z in _KNOTS])
# Enough for 1e-8 from the first guess, for shapes from 1e-3 up.
_NEWTON_STEPS = 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Past this shape the skew is under 1e-3, and Wilson and Hilferty's cube root is exact to 1e-7.
_NEARLY_NORMAL = 1e7


def _outer_area(shape: AnyArray, y: AnyArray, side: AnyArray | float) -> AnyArray:
    """The area beyond y = log(x / shape) on the `side` (±1) away from the peak, per density."""
    xp = namespace(shape, y)
    x = shape * xp.exp(y)
    slope = side * shape * xp.expm1(y)
    reach = 2 * DEPTH / (xp.sqrt(slope**2 + 2 * DEPTH * x) + slope)
    cliff = xp.log(2 + 4 * DEPTH / xp.maximum(x, shape))
    reach = xp.where(side > 0, xp.minimum(reach, cliff), reach)
    for _ in range(2):
        growth = x * xp.expm1(side * reach)
        reach = reach - (growth - shape * side * reach - DEPTH) / (side * growth + slope)
    axes = (-1,) + (1,) * reach.ndim
    t = (side * reach / 2)[None] * (1 + _NODES.reshape(axes))
    heights = xp.exp(shape[None] * t - x[None] * xp.expm1(t))
    return reach / 2 * xp.sum(_WEIGHTS.reshape(axes) * heights, axis=0)


def _log_density(shape: AnyArray, y: AnyArray) -> AnyArray:
    """Of y = log(x / shape)."""
    xp = namespace(shape, y)
    peak = xp.zeros_like(shape)
    area = _outer_area(shape, peak, peak - 1) + _outer_area(shape, peak, peak + 1)
    return shape * (y - xp.expm1(y)) - xp.log(area)


def _log_tail(
    shape: AnyArray, y: AnyArray, log_density: AnyArray, side: AnyArray | float
) -> AnyArray:
    """The log probability beyond y on the given side."""
    xp = namespace(shape, y)
    outer = xp.where(y > 0, 1.0, -1.0)
    log_outer = log_density + xp.log(_outer_area(shape, y, outer))
    return xp.where(side == outer, log_outer, xp.log(-xp.expm1(log_outer)))


def below(shape: AnyArray, ratio: AnyArray) -> AnyArray:
    """The probability that x / shape is under `ratio`, which may be 0 or infinite."""
    xp = namespace(shape, ratio)
    y = xp.log(xp.clip(ratio, 1e-300, 1e30))
    normal = (1 + erf(3 * xp.sqrt(shape / 2) * xp.expm1(y / 3))) / 2
    modest = xp.minimum(shape, _NEARLY_NORMAL)
    exact = xp.exp(_log_tail(modest, y, _log_density(modest, y), -1.0))
    return xp.where(ratio > 0, xp.where(shape > _NEARLY_NORMAL, normal, exact), 0.0)


def quantile_table(shapes: AnyArray) -> AnyArray:
    """For each shape, log(x / shape) as cubic pieces in the deviate: [shapes, pieces, 4]."""
    xp = namespace(shapes)
    shape, z, log_tail = shapes[:, None], _KNOTS[None, :], _LOG_TAILS[None, :]
    side = np.where(z > 0, 1.0, -1.0)
    cube_root = 1 - 1 / (9 * shape) + z / (3 * xp.sqrt(shape))
    # Where x is small the probability below it is x^shape / shape!, and shape! is near this.
    log_factorial = shape * xp.log((shape + 1.526) / math.e) * (shape < 1)
    power = (np.where(z > 0, np.log1p(-np.exp(log_tail)), log_tail) + log_factorial) / shape
    power = xp.where(shape < 1, power - xp.log(shape), log_tail / shape - 1)
    y = xp.where(cube_root > 0, xp.maximum(3 * xp.log(abs(cube_root) + 1e-300), power), power)

    def step(_: object, y: AnyArray) -> AnyArray:
        log_density = _log_density(shape, y)
        value = _log_tail(shape, y, log_density, side)
        return y + xp.minimum(side * (value - log_tail) * xp.exp(value - log_density), 2.0)

    if xp is np:
        for turn in range(_NEWTON_STEPS):
            y = step(turn, y)
    else:
        y = lax.fori_loop(0, _NEWTON_STEPS, step, y)
    slope = _STEP * xp.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI - _log_density(shape, y))
    rise, left, right = y[:, 1:] - y[:, :-1], slope[:, :-1], slope[:, 1:]
    return xp.stack([y[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], -1)


def quantile(table: AnyArray, z: AnyArray) -> AnyArray:
    """x / shape at the deviates z [..., shapes]."""
    xp = namespace(table, z)
    count, pieces, _ = table.shape
    place = (xp.clip(z, -_REACH, _REACH) + _REACH) / _STEP
    piece = xp.minimum(xp.floor(place), pieces - 1)
    first = np.arange(count).reshape((1,) * (z.ndim - 1) + (count,)) * pieces
    c = xp.take(table.reshape(-1, 4), (first + piece).astype(np.int32), axis=0, mode="clip")
    t = place - piece
    return xp.exp(c[..., 0] + t * (c[..., 1] + t * (c[..., 2] + t * c[..., 3])))

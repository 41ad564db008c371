"""The yields with their derivatives, written out: autodiff would take a pass for each channel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint import formulas
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Blend, Morph, Polynomials, Yields, rows, smooth_sign
from gpjax._numerics.arrays import dot
from gpjax._numerics.folds import stored, total

# How many of the templates' bins a step may hold at their floors. Each adds a linear solve, and a
# fit that has more of them there converges slowly.
_MOST_FLOORS = 16
# Near its zero a root's curvature would stop every step. It counts up to so many times the data's.
_ROOT_CURVATURE = 30.0


class Floors(NamedTuple):
    """The K bins of templates that are nearest to their floors, where the yields have kinks.

    height   [K, B]: above the floor, before the floor is applied
    slope    [K, 1 + G, B]: the derivative of that in s and the shared parameters
    weight   [K, B]: the slope of Σ weights × totals in that height, above the floor; or else 0
    """

    height: Array
    slope: Array
    weight: Array


class Jacobian(NamedTuple):
    """The totals [C, B], which may be negative, and their derivatives in x = (s, θ).

    shared            [1 + G, C, B]: in s and the shared parameters
    local             [layers, C, B]: in each channel's own
    hessian_diagonal  [1 + N, B]: of Σ weights × totals, less the products of two blocks
    even_curvature    [G, B]: the slope of that sum's part that is even in θ, over θ
    """

    totals: Array
    shared: Array
    local: Array
    hessian_diagonal: Array
    even_curvature: Array
    floors: Floors | None = None


def jacobian(joint: Joint, x: Array, weights: Array, floors: bool = False) -> Jacobian:
    """At x [1 + N, B], with `weights` [C, B]. `floors` asks for the kinks of any templates."""
    yields, dense, (channels, batch) = joint.yields, 1 + joint.shared, weights.shape
    shared, local = x[1:dense], x[dense:].reshape(joint.layers, channels, batch)
    s, cells = x[:1], yields.cells(shared, local)
    parts, morph = yields.summed(cells, local), cells.morph
    strength = jnp.where(yields.is_signal[..., None] > 0, s[None], 1.0)
    # A total's derivative in s, in a process's morphed yield, and in the logarithm of its factor.
    by_s, by_yield, by_log = parts.signal, strength * cells.gain, stored(strength * cells.yields)

    by_local, local_diagonal = jnp.zeros_like(local), jnp.zeros_like(local)
    if yields.local_shifts is not None:
        by_local += total(yields.local_shifts[..., None] * by_yield[None], 1)
    if yields.local_factors is not None:
        by_local += total(yields.local_factors[..., None] * by_log[None], 1) / (local + TINY)
    if yields.local_logs is not None:
        by_local += total(yields.local_logs[..., None] * by_log[None], 1)
        local_diagonal = weights[None] * total(yields.local_logs[..., None] ** 2 * by_log[None], 1)
    if parts.pooled is not None and cells.variances is not None:
        deviate, of_signal, of_background = parts.pooled
        error = jnp.sqrt(s**2 * of_signal + of_background + TINY)
        by_local = by_local.at[0].add(error)
        by_s += deviate / error * s * of_signal
        by_log += (deviate / error)[None] * strength**2 * cells.variances

    # For each block: the terms of each θ, their slopes, and their two curvatures.
    terms: list[tuple[Array, Array, Array]] = []
    on_bins = weights[None] * by_yield
    if morph.share is not None:
        on_bins -= yields.per_channel(yields.per_region(on_bins * morph.share))
    for block, gain in ((yields.shapes, morph.by_shape), (yields.log_shapes, morph.by_log)):
        if block is not None:
            slopes = _blend_slope(block, shared)
            slope = total(slopes * stored(gain * by_yield)[None], 1)
            if morph.share is not None:
                integrals = yields.per_region(slopes * gain[None])
                slope -= yields.over_processes(integrals, stored(morph.share * by_yield))
            exponential = block is yields.log_shapes
            if yields.dropped is not None:
                assert morph.share is not None and morph.scale is not None
                integrals = _integral_slopes(yields.dropped, shared, exponential)
                slope -= yields.over_processes(integrals, by_yield * morph.share * morph.scale)
            curvatures = _blend_curvatures(block, shared, stored(on_bins * gain), exponential)
            terms.append((block.terms, slope, curvatures))

    for scale in (yields.scales, yields.polynomials):
        if scale is not None:
            slopes, curvatures = _of_factors(scale, shared, yields.per_region(weights * by_log))
            terms.append((scale.terms, yields.over_processes(slopes, by_log), curvatures))

    by_shared = jnp.where(jnp.arange(dense)[:, None, None] == 0, by_s[None], 0.0)
    curvatures = jnp.zeros((dense, 2, batch))
    for own, slope, more in terms:
        by_shared, curvatures = by_shared + _gathered(own, slope), curvatures + _gathered(own, more)
    totals, diagonal = parts.total(s), curvatures[:, 0]
    if yields.factors is not None:
        by_shared, by_formula = _with_factors(by_shared, yields, shared, by_log)
        if yields.formulas:
            taken, slopes, more = _of_formulas(joint, shared, by_formula, weights, totals)
            by_shared, diagonal = by_shared.at[taken].add(slopes), diagonal.at[taken].add(more)
    diagonal = jnp.concatenate([diagonal, local_diagonal.reshape(-1, batch)])
    kinks = _floors(yields, shared, morph, on_bins) if floors else None
    return Jacobian(totals, stored(by_shared), by_local, diagonal, curvatures[1:, 1], kinks)


def _gathered(terms: Array, x: Array) -> Array:
    """[1 + G, ...]: the sums of x [terms, ...] over the terms of each entry of x."""
    real = (terms < len(x)).reshape(*terms.shape, *[1] * (x.ndim - 1))
    first, *rest = (jnp.where(real[i], rows(x, terms[i]), 0.0) for i in range(len(terms)))
    return sum(rest, first)


def _integral_slopes(yields: Yields, shared: Array, logarithmic: bool) -> Array:
    """[terms, P, R, B]: of the regions' morphed sums, in the terms of `shapes` or `log_shapes`."""
    morph, block = yields.morph(shared), yields.log_shapes if logarithmic else yields.shapes
    assert block is not None
    gain = morph.by_log if logarithmic else morph.by_shape
    return yields.per_region(_blend_slope(block, shared) * gain[None])


def _with_factors(
    by_shared: Array, yields: Yields, shared: Array, by_log: Array
) -> tuple[Array, Array]:
    """With the slopes in the parameters that are factors themselves; and those in the formulas."""
    assert yields.factors is not None
    dense, channels, _ = by_shared.shape
    place = 1 + yields.factors, jnp.arange(channels)[None, None, :]
    by_shared = jnp.pad(by_shared, ((0, formulas.size(yields.formulas)), (0, 0), (0, 0)))
    by_shared = by_shared.at[place].add(by_log[None] / yields.free_factors(shared), mode="drop")
    return by_shared[:dense], by_shared[dense:]


def _of_formulas(
    joint: Joint, shared: Array, by_formula: Array, weights: Array, totals: Array
) -> tuple[np.ndarray, Array, Array]:
    """The formulas' arguments in x, the totals' slopes [A, C, B], and the curvatures [A, B]."""
    p, taken = joint.parameters, formulas.arguments(joint.yields.formulas, len(shared))
    first, second = formulas.derivatives(joint.yields.formulas, shared)
    slopes, bends = (total(y[:, :, None] * by_formula[None], 1) for y in (first, second))
    curvature = total(bends * weights[None], 1)
    # At the vertex of a parabola the curvature is all there is. A root bends on the scale of the
    # distance to its zero, which is the parameter's own zero or one of its bounds.
    theta = shared[taken]
    room = jnp.minimum(theta - p.lower[taken, None], p.upper[taken, None] - theta)
    room = jnp.minimum(room, abs(theta) + TINY)
    root = room * total(abs(bends), 1) < 0.9 * total(abs(slopes), 1)
    most = _ROOT_CURVATURE * total(slopes**2 / (abs(totals) + 1)[None], 1)
    return 1 + taken, slopes, jnp.where(root, jnp.minimum(curvature, most), curvature)


def _floors(yields: Yields, shared: Array, morph: Morph, weights: Array) -> Floors | None:
    """Only a floor that the weights press a bin against can hold a minimum."""
    block = yields.shapes
    if block is None or morph.height is None or morph.scale is None:
        return None
    batch = shared.shape[1]
    height, weight = (y.reshape(-1, batch) for y in (morph.height, weights * morph.scale))
    reach = total(abs(block.odd) + (0.0 if block.even is None else abs(block.even))).reshape(-1, 1)
    weight = jnp.where((weight > 0) & (reach > 0), weight, 0.0)
    distance = jnp.where(weight > 0, abs(height) / reach, jnp.inf).astype(jnp.float32)
    nearest = lax.top_k(-distance.T, min(_MOST_FLOORS, len(height)))[1].T

    def chosen(table: Array) -> Array:
        return rows(table.reshape(len(table), -1), nearest, axis=1)

    slope = chosen(block.odd)
    if block.even is not None:
        slope += chosen(block.even) * _even_derivatives(block, shared)[0][:, None]
    slope = _gathered(block.terms, slope)
    height, weight = (jnp.take_along_axis(y, nearest, 0, mode="clip") for y in (height, weight))
    return Floors(jnp.where(weight > 0, height, 0.0), slope.swapaxes(0, 1), weight)


def _even_derivatives(block: Blend, shared: Array) -> tuple[Array, Array, Array]:
    """Of θ·smooth_sign(steepness·θ): the slope, the curvature, and the slope over θ [terms, B]."""
    steepness = block.steepness[:, None]
    scaled = steepness * stored(rows(shared, block.theta))
    u = jnp.clip(scaled, -1.0, 1.0)
    first = smooth_sign(u) + 15 / 8 * u * (1 - u**2) ** 2
    second = 15 / 4 * steepness * (1 - u**2) * (1 - 3 * u**2)
    secant = steepness * (15 + u**2 * (9 * u**2 - 20)) / 4 / jnp.maximum(abs(scaled), 1.0)
    return stored(first), second, secant


def _blend_slope(block: Blend, shared: Array) -> Array:
    """Each term's derivative: [terms, P, R or C, B or 1]."""
    if block.even is None:
        return block.odd[..., None]
    first, _, _ = _even_derivatives(block, shared)
    return block.odd[..., None] + block.even[..., None] * first[:, None, None, :]


def _weighted(table: Array, weights: Array) -> Array:
    """Σ table[t, ...] · weights[..., b], as [terms, B]."""
    return dot(table.reshape(len(table), -1), weights.reshape(-1, weights.shape[-1]))


def _blend_curvatures(block: Blend, shared: Array, weights: Array, exponential: bool) -> Array:
    """[terms, 2, B]: the two curvatures of `Jacobian`, for terms or for their exponentials."""
    diagonal = zero = jnp.zeros((len(block.odd), shared.shape[1]))
    if exponential:
        diagonal = _weighted(block.odd**2, weights)
    if block.even is None:
        return jnp.stack([diagonal, zero], 1)
    first, second, secant = _even_derivatives(block, shared)
    if exponential:
        mixed, square = (_weighted(block.even * y, weights) for y in (block.odd, block.even))
        diagonal += first * (2 * mixed + first * square)
    even = _weighted(block.even, weights)
    return jnp.stack([diagonal + second * even, secant * even], 1)


def _of_factors(scale: Blend | Polynomials, shared: Array, weights: Array) -> tuple[Array, Array]:
    """For each term's factor F: F′/F [terms, P, R, B or 1], and its curvatures [terms, 2, B]."""
    if isinstance(scale, Blend):
        curvatures = _blend_curvatures(scale, shared, weights, exponential=True)
        return _blend_slope(scale, shared), curvatures
    x = stored(rows(shared, scale.theta))
    each, inverse = x[:, None, None, :], 1 / scale.inner(x)
    outer = jnp.where(each > 0, scale.log_up[..., None], -scale.log_down[..., None])
    first = jnp.where(abs(each) < 1, scale.inner(x, 1) * inverse, outer)
    second = jnp.where(abs(each) < 1, scale.inner(x, 2) * inverse, outer**2)
    # The logarithm of such a factor is near enough to a blend to judge its even part by that.
    up, down = scale.log_up, scale.log_down
    alike = Blend(scale.theta, jnp.ones(len(x)), (up - down) / 2, (up + down) / 2, scale.terms)
    even = _blend_curvatures(alike, shared, weights, exponential=False)[:, 1]
    if weights.shape[-1] == 1:
        return first, jnp.stack([_weighted(second[..., 0], weights), even], 1)
    return stored(first), jnp.stack([total(total(second * weights[None], 1), 1), even], 1)

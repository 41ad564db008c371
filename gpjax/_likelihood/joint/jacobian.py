"""The yields with their derivatives, written out: autodiff would take a pass for each channel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint import formulas
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Blend, Polynomials, rows, smooth_sign
from gpjax._numerics.folds import add_at, stored, total, weigh


class Jacobian(NamedTuple):
    """The totals [C, B], which may be negative, and their derivatives in x = (s, θ).

    shared   [1 + G, C, B]: in s and the shared parameters
    local    [layers, C, B]: in each channel's own
    bend     [1 + N, B]: a weighted sum over channels of the second derivative in each parameter
    """

    totals: Array
    shared: Array
    local: Array
    hessian_diagonal: Array


def jacobian(joint: Joint, x: Array, weights: Array) -> Jacobian:
    """At x [1 + N, B]. `hessian_diagonal` is weighted by `weights` [C, B]."""
    yields, edge, (channels, batch) = joint.yields, 1 + joint.shared, weights.shape
    shared, local = x[1:edge], x[edge:].reshape(joint.layers, channels, batch)
    s, cells = x[:1], yields.cells(shared, local)
    parts, morph = yields.summed(cells, local), cells.morph
    strength = jnp.where(yields.is_signal[..., None] > 0, s[None], 1.0)
    by_s, by_yield, by_log = parts.signal, strength * cells.gain, stored(strength * cells.yields)

    by_local, own_bend = jnp.zeros_like(local), jnp.zeros_like(local)
    if yields.local_shifts is not None:
        by_local += total(yields.local_shifts[..., None] * by_yield[None], 1)
    if yields.local_factors is not None:
        by_local += total(yields.local_factors[..., None] * by_log[None], 1) / (local + TINY)
    if yields.local_logs is not None:
        by_local += total(yields.local_logs[..., None] * by_log[None], 1)
        own_bend = weights[None] * total(yields.local_logs[..., None] ** 2 * by_log[None], 1)
    if parts.pooled is not None and cells.variances is not None:
        deviate, of_signal, of_background = parts.pooled
        error = jnp.sqrt(s**2 * of_signal + of_background + TINY)
        by_local = by_local.at[0].add(error)
        by_s += deviate / error * s * of_signal
        by_log += (deviate / error)[None] * strength**2 * cells.variances

    terms: list[tuple[Array, Array, Array]] = []
    for block, gain in ((yields.shapes, morph.by_shape), (yields.log_shapes, morph.by_log)):
        if block is not None:
            weighted = weights[None] * by_yield
            slope = _blend_slope(block, shared) * gain[None]
            if morph.share is not None:
                slope -= morph.share[None] * yields.per_channel(yields.per_region(slope))
                weighted -= yields.per_channel(yields.per_region(weighted * morph.share))
            hessian_diagonal = _blend_bend(
                block, shared, stored(weighted * gain), block is yields.log_shapes
            )
            terms.append((block.theta, total(slope * by_yield[None], 1), hessian_diagonal))

    weighted = weights[None] * by_log
    for scale in (yields.scales, yields.polynomials):
        if scale is not None:
            slope, hessian_diagonal = _log_slope(scale, shared, yields.per_region(weighted))
            slope = total(yields.per_channel(slope) * by_log[None], 1)
            terms.append((scale.theta, slope, hessian_diagonal))

    by_shared = jnp.where(jnp.arange(edge)[:, None, None] == 0, by_s[None], 0.0)
    hessian_diagonal = jnp.zeros((edge, batch))
    for theta, slope, term_bend in terms:
        by_shared, hessian_diagonal = (
            add_at(by_shared, 1 + theta, slope),
            add_at(hessian_diagonal, 1 + theta, term_bend),
        )
    if yields.factors is not None:
        place = 1 + yields.factors, jnp.arange(channels)[None, None, :]
        slope = by_log[None] / yields.free_factors(shared)
        by_shared = jnp.pad(by_shared, ((0, len(yields.formulas)), (0, 0), (0, 0)))
        by_shared, by_formula = jnp.split(by_shared.at[place].add(slope, mode="drop"), [edge])
        if yields.formulas:
            chain = formulas.derivatives(yields.formulas, shared)
            by_shared = by_shared.at[1:].add(total(chain[:, :, None] * by_formula[:, None]))
    hessian_diagonal = jnp.concatenate([stored(hessian_diagonal), own_bend.reshape(-1, batch)])
    return Jacobian(parts.total(s), stored(by_shared), by_local, hessian_diagonal)


def _rounded(block: Blend, shared: Array) -> tuple[Array, Array]:
    """The first two derivatives of θ·smooth_sign(steepness·θ): [terms, B]."""
    steepness = block.steepness[:, None]
    u = jnp.clip(steepness * stored(rows(shared, block.theta)), -1.0, 1.0)
    first = smooth_sign(u) + 15 / 8 * u * (1 - u**2) ** 2
    return stored(first), 15 / 4 * steepness * (1 - u**2) * (1 - 3 * u**2)


def _blend_slope(block: Blend, shared: Array) -> Array:
    """Each term's derivative: [terms, P, R or C, B or 1]."""
    if block.even is None:
        return block.odd[..., None]
    first, _ = _rounded(block, shared)
    return block.odd[..., None] + block.even[..., None] * first[:, None, None, :]


def _blend_bend(block: Blend, shared: Array, weights: Array, exponential: bool) -> Array:
    """Σ weights × each term's second derivative, or that of its exponential over itself."""

    def summed(table: Array) -> Array:
        return weigh(table.reshape(len(table), -1).T, weights.reshape(-1, weights.shape[-1]))

    hessian_diagonal = (
        summed(block.odd**2) if exponential else jnp.zeros((len(block.odd), shared.shape[1]))
    )
    if block.even is None:
        return hessian_diagonal
    first, second = _rounded(block, shared)
    if exponential:
        hessian_diagonal += first * (
            2 * summed(block.odd * block.even) + first * summed(block.even**2)
        )
    return hessian_diagonal + second * summed(block.even)


def _log_slope(scale: Blend | Polynomials, shared: Array, weights: Array) -> tuple[Array, Array]:
    """For each term's factor F: F′/F [terms, P, R, B or 1], and Σ weights × F″/F [terms, B]."""
    if isinstance(scale, Blend):
        return _blend_slope(scale, shared), _blend_bend(scale, shared, weights, exponential=True)
    x = stored(rows(shared, scale.theta))
    each, inverse = x[:, None, None, :], 1 / scale.inner(x)
    outer = jnp.where(each > 0, scale.log_up[..., None], -scale.log_down[..., None])
    first = jnp.where(abs(each) < 1, scale.inner(x, 1) * inverse, outer)
    second = jnp.where(abs(each) < 1, scale.inner(x, 2) * inverse, outer**2)
    return stored(first), total(total(second * weights[None], 1), 1)

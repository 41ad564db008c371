"""What is known of θ beforehand: priors to integrate over, and constraints for the profile."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.yields import along, pick, rows
from gpjax._numerics import gamma
from gpjax._numerics.arrays import dot
from gpjax._numerics.poisson import normal, poisson


class Gammas(NamedTuple):
    """The gamma priors: their places in θ, each θ's place among them, their means and quantiles."""

    places: Array
    rank: Array
    mean: Array
    table: Array


class Correlation(NamedTuple):
    """Of the shared parameters: `root` times its transpose, and the inverse of that."""

    root: Array
    precision: Array


class Parameters(NamedTuple):
    """One entry for each θ. A parameter that is neither `gaussian` nor `poisson` is flat.

    nominal       the θ of the nominal yields
    start         the same, but one more for a sideband's rate, which may else be zero
    fixed         held at `start`, as all padding is
    nofloat       held in the fits of the profile statistic's toys; None if no parameter is
    free          flat, and without a prior
    auxiliary     the constraint's observed value: a centre, or a count
    width         the Gaussian's σ. A Poisson constraint expects θ / width
    width_below   the σ for θ under the centre, if any Gaussian has two
    kept          [2, N]: the prior's probability below each bound, if any bound cuts into it
    """

    nominal: Array
    start: Array
    lower: Array
    upper: Array
    fixed: Array
    nofloat: Array | None
    free: Array
    gaussian: Array
    poisson: Array
    auxiliary: Array
    width: Array
    width_below: Array | None = None
    kept: Array | None = None
    gammas: Gammas | None = None
    correlation: Correlation | None = None

    def from_normals(self, z: Array) -> Array:
        """θ from its prior, given independent standard normals [..., N], by quantiles."""
        z = self._correlated(jnp.asarray(z))
        lower, upper = along(self.lower, z), along(self.upper, z)
        if self.kept is not None:
            low, high = along(self.kept[0], z), along(self.kept[1], z)
            below = low + (high - low) * (1 + lax.erf(z / math.sqrt(2))) / 2
            z = self._deviate(below)
        theta = along(self.auxiliary, z) + z * self._width(z < 0)
        if self.gammas is not None:
            index, rank, mean, table = self.gammas
            rates = along(mean, z) * gamma.quantile(table, pick(z, index))
            theta = jnp.where(along(self.poisson, z), pick(rates, rank), theta)
        if self.kept is not None:
            flat = along(~(self.gaussian | self.poisson | self.free | self.fixed), z)
            first, last = jnp.where(flat, lower, 0.0), jnp.where(flat, upper, 0.0)
            theta = jnp.where(flat, first + (last - first) * below, theta)
        # Bounds at ±5σ or ±7σ only fence a fit in. Here they would put a kink in far tails.
        clipped = jnp.where(theta < lower, lower, jnp.where(theta > upper, upper, theta))
        theta = jnp.where(lower == -upper, theta, clipped)
        return jnp.where(along(self.fixed | self.free, z), along(self.start, z), theta)

    def asimov(self, theta: Array) -> Array:
        """The auxiliary data whose constraint peaks at θ."""
        return jnp.where(along(self.poisson, theta), theta / along(self.width, theta), theta)

    def peak(self, auxiliary: Array) -> Array:
        """The θ at which the constraints of auxiliary data [..., N] peak; `start` if flat."""
        theta = jnp.where(self.poisson, auxiliary * self.width, auxiliary)
        return jnp.where(self.poisson | self.gaussian, theta, self.start)

    def draw_auxiliary(self, theta: Array, uniforms: Array) -> Array:
        """Auxiliary data [N, B], drawn at θ [N] from uniforms of that shape."""
        z, width = normal(uniforms), self.width[:, None]
        if self.correlation is not None:
            root = self.correlation.root
            z = jnp.concatenate([dot(root, z[: len(root)]), z[len(root) :]])
        if self.width_below is not None:
            # The datum lies above θ when θ lies below the datum.
            skewed = -self._deviate(1 - uniforms.T).T
            z = jnp.where((self.width_below != self.width)[:, None], skewed, z)
            width = jnp.where(z > 0, self.width_below[:, None], width)
        drawn = theta[:, None] + jnp.where(self.gaussian[:, None], z * width, 0.0)
        if self.gammas is None:
            return drawn
        places, rank, _, _ = self.gammas
        counts = poisson(rows(self.asimov(theta), places)[:, None], rows(uniforms, places))
        return jnp.where(self.poisson[:, None], rows(counts, rank), drawn)

    def _correlated(self, z: Array) -> Array:
        return z if self.correlation is None else _mix(z, self.correlation.root.T)

    def _width(self, under: Array) -> Array:
        if self.width_below is None:
            return along(self.width, under)
        return jnp.where(under, along(self.width_below, under), along(self.width, under))

    def _deviate(self, below: Array) -> Array:
        """The number of widths from the centre that has this probability below it."""
        signed = 2 * below - 1
        if self.width_below is not None:
            share = along(self.width_below / (self.width_below + self.width), below)
            signed = (below - share) / jnp.where(below < share, share, 1 - share)
        return normal(jnp.clip((1 + signed) / 2, 0.0, 1.0))


def _mix(x: Array, matrix: Array) -> Array:
    """x with its first entries, the shared ones, multiplied by the matrix."""
    return jnp.concatenate([dot(x[..., : len(matrix)], matrix), x[..., len(matrix) :]], axis=-1)

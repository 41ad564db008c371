"""Where a limit search starts: the best fit, its error, and the s that the counts rule out."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood import priors, tables
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.fit import best_fit
from gpjax._likelihood.layout import Layout
from gpjax._methods.calculator import Estimate, Thresholds
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import running_sum
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.status import Status

# The values of s, in resolutions, among which a quantile's ceiling is sought. It is only a guess,
# so a finer grid would gain nothing.
_GRID = np.geomspace(1e-4, 10.0, 64)


@jit("layout")
def fitted(channels: Channels, observed: Array | None, *, layout: Layout) -> Estimate:
    """The best fit and its resolution. Without data the best fit is zero."""
    value, status = jnp.zeros(()), jnp.array(Status.OK)
    if observed is not None:
        value, status = best_fit(channels, observed, layout)
    resolution = channels.resolution(value + 2 * channels.resolution(value))
    return Estimate(value, resolution, jnp.int64(status))


@jit()
def ceiling(channels: Channels, observed: AnyArray, thresholds: Thresholds) -> Array:
    """Roughly, the s at which some channel's signal alone exceeds its count.

    A background with a large error may well be near zero. The limit then lies just under this s,
    and far under a Gaussian's.
    """
    channels, observed, thresholds = lax.stop_gradient((channels, observed, thresholds))
    least = channels.signal**2 / (channels.signal + 2 * channels.signal_sigma + 1e-300)
    seen = jnp.min((observed + 2 * jnp.sqrt(observed) + 3) / least)

    # For a quantile, that must happen to as large a share of the background's outcomes.
    s = channels.resolution(0.0) * _GRID
    signal = least[:, None] * s
    counts = jnp.maximum(signal - 2 * jnp.sqrt(signal), 0.0)
    rates = channels.background, channels.background_sigma
    p = jnp.exp(tables.fill(priors.PRIORS[channels.prior], counts, *rates))
    below = running_sum((p[:, 1:] + p[:, :-1]) / 2 * jnp.diff(counts))
    share = 1 - jnp.prod(1 - jnp.minimum(below, 1.0), axis=0)
    level = jnp.exp(log_phi(thresholds.sigmas[0]))
    upper = jnp.minimum(jnp.sum(share[1:] < level) + 1, len(share) - 1)
    part = (level - share[upper - 1]) / (share[upper] - share[upper - 1])
    expected = s[upper] + jnp.maximum(part, 0.0) * (s[upper + 1] - s[upper])
    return jnp.where(thresholds.expected, expected, seen)

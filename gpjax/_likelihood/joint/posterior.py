"""Modes of the posterior at a fixed s, in the standard normals z that the prior turns into θ."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.fit import fit
from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem
from gpjax._likelihood.joint.objective import EMPTY, expand


def mode(joint: Joint, counts: Array, start: Array, tolerance: ArrayLike = 1e-10) -> Minimum:
    """For counts [C, B], from `start` = (s, z) [1 + N, B]."""
    return fit(
        joint, DataSets(counts, None), _bounds(joint, start), start, tolerance, search="local"
    )


def log_determinant(joint: Joint, counts: Array, found: Minimum) -> Array:
    """Of the second derivative in z at a mode [B], as the fit's steps approximate it."""
    data = DataSets(counts, None)
    at = expand(joint, data, found.x, found.ratio)
    # An empty channel has no curvature, even where the fit has ended on its kink.
    ratio = jnp.where(counts > 0, found.ratio, jnp.where(at.jacobian.totals < -EMPTY, 1.0, 0.0))
    problem = Problem(data, *_bounds(joint, found.x), found.nll)
    point = Iterate(found.x, ratio, found.x != found.x)
    return newton.step(problem, point, at._replace(ratio=ratio)).log_det


def _bounds(joint: Joint, x: Array) -> Bounds:
    return Bounds(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)).holding(
        joint.marking(0), x
    )

"""Counts with their auxiliary data: those that a point expects, and toys drawn at it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._numerics.poisson import poisson
from gpjax._numerics.random import uniform


class DataSets(NamedTuple):
    """The counts [C, B], and the constraints' observed values [N, B]. One set may lack the B.

    Without `auxiliary` a fit is of the posterior instead: its parameters are the standard normals z
    that the prior turns into θ.
    """

    counts: Array
    auxiliary: Array | None


def asimov(joint: Joint, x: Array) -> DataSets:
    """The one data set whose best fit is x [1 + N]."""
    return DataSets(joint.rates(x[0], x[1:]), joint.parameters.asimov(x[1:]))


def draw(joint: Joint, x: Array, seed: Array, first: Array, size: int) -> DataSets:
    """`size` toys at x [1 + N], from number `first` on. Toys at another x share their uniforms."""
    channels = len(joint.signal)
    variables = jnp.arange(channels + joint.size)[:, None]
    u = uniform(seed, variables, first, jnp.arange(size)[None, :])
    counts = poisson(joint.rates(x[0], x[1:])[:, None], u[:channels])
    return DataSets(counts, joint.parameters.draw_auxiliary(x[1:], u[channels:]))

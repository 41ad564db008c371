"""The peak of the posterior in z, whose height gives P(n | s) in Laplace's approximation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import fit
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import Data
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop

# Past this many parameters the whole curvature is too dear, and the fitter's own stands for it.
MOST_PARAMETERS = 512
# Every call of the fitter has room for this many fits, so that an eager caller compiles it once.
_ROOM = 256
# A call for a few fits pays for a whole block.
_CPU_BLOCK = 16


class Peaks(NamedTuple):
    """For each of some outcomes at some s; before a fit, where it is to start."""

    counts: Array  # [rows, channels]
    s: Array
    z: Array  # [rows, joint.size]
    height: Array  # log of prior × Poisson(n | rates) / Poisson(n | n), without the prior's 2π
    log_det: Array  # of the curvature, and only past MOST_PARAMETERS
    found: Array

    @classmethod
    def starting(cls, counts: Array, s: Array, z: Array) -> "Peaks":
        zero = jnp.zeros(len(s))
        return cls(counts, s, z, zero, zero, zero > 0)


def climbed(joint: Joint, peaks: Peaks, tolerance: Any) -> Peaks:
    """Fit the rows that are not yet `found`. `tolerance` is on a fit's last step, squared."""

    def step(state: tuple[Peaks, Array, Array]) -> tuple[Peaks, Array, Array]:
        index, some = _next(*state[:2])
        return _put(*state[:2], index, _fit(joint, some, tolerance))

    return while_loop(lambda state: state[2], step, _queue(peaks))[0]


@jit()
def _queue(peaks: Peaks) -> tuple[Peaks, Array, Array]:
    return lax.stop_gradient(peaks), ~peaks.found, ~jnp.all(peaks.found)


@jit()
def _next(peaks: Peaks, waiting: Array) -> tuple[Array, Peaks]:
    """The first rows that wait, padded with copies of the very first that are marked as found."""
    rows = len(waiting)
    place = jnp.where(waiting, jnp.cumsum(waiting) - 1, _ROOM)
    index = jnp.full(_ROOM, rows).at[place].set(jnp.arange(rows), mode="drop")
    some = jax.tree.map(lambda x: x[jnp.where(index < rows, index, index[0])], peaks)
    return index, some._replace(found=index == rows)


@jit()
def _put(peaks: Peaks, waiting: Array, index: Array, some: Peaks) -> tuple[Peaks, Array, Array]:
    peaks = jax.tree.map(lambda whole, x: whole.at[index].set(x, mode="drop"), peaks, some)
    waiting = waiting.at[index].set(False, mode="drop")
    return peaks, waiting, jnp.any(waiting)


@jit()
def _fit(joint: Joint, peaks: Peaks, tolerance: Array) -> Peaks:
    joint = lax.stop_gradient(joint)
    block = min(fit.block_size(joint), _CPU_BLOCK if jax.default_backend() == "cpu" else _ROOM)

    def add(number: Array, peaks: Peaks) -> Peaks:
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * block, block), peaks)
        data, start = Data(part.counts.T, None), jnp.concatenate([part.s[None, :], part.z.T])
        best = fit.minimise(joint, data, part.s, part.s, start, tolerance=tolerance)
        part = part._replace(z=best.x[1:].T, height=-best.nll, found=best.converged)
        if joint.size > MOST_PARAMETERS:
            part = part._replace(log_det=fit.log_determinant(joint, data, best))
        return jax.tree.map(
            lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, number * block, 0),
            peaks,
            part,
        )

    return lax.fori_loop(0, (jnp.sum(~peaks.found) + block - 1) // block, add, peaks)

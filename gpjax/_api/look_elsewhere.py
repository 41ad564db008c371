"""The public call for the significance of the largest excess among many signals."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._api.edge import marked, public, reported
from gpjax._api.remarks import warn_of_lost_toys
from gpjax._api.results import Printable
from gpjax._api.signal_rows import SignalRows, row_profile
from gpjax._inference.tasks import discovery
from gpjax._methods import counting
from gpjax._methods.profile.toy_calculator import ProfileToys
from gpjax._methods.profile.toy_source import ProfileToySource
from gpjax._methods.toys import Toys
from gpjax._model.model import Model, Numbers
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GlobalSignificance(Printable):
    """How unlikely the background alone is to give such an excess anywhere in a search.

    Attributes:
        p: The probability that the largest q₀ over all signals is at least that of the data.
        z: Its one-sided number of Gaussian standard deviations.
        error: The standard deviation of `p`.
        local_z: √q₀ for the signal that the data favour most.
        index: That signal's row.
        status: A `Status`. `p`, `z` and `error` are NaN unless it is OK.
    """

    p: Array
    z: Array
    error: Array
    local_z: Array
    index: Array
    status: Array


@public
def global_significance(
    model: Model, observed: Numbers, signals: Numbers, *, method: Toys
) -> GlobalSignificance:
    """The significance of the largest excess, allowing for every signal that was looked for.

    Toys are drawn from the fitted background, and every signal is fitted to each.

    Arguments:
        model: The background. Any signal that it has is replaced.
        observed: The count in each channel.
        signals: Each point's yields per unit of s: [points, channels].
        method: `Toys(n, key, statistic="profile")`.

    Returns:
        A `GlobalSignificance`.
    """
    if not isinstance(method, Toys) or method.statistic != "profile":
        raise ValueError(f'method is {method!r:.80}; give Toys(n, key, statistic="profile")')
    table = SignalRows.checked(model, signals, None).signals
    for row in np.flatnonzero(~np.isfinite(table).all(axis=1)):
        raise ValueError(f"row {row} of signals is not finite")
    counted = table if model._masked is None else table * ~model._masked
    rows = np.flatnonzero((counted > 0).any(axis=1))
    if not len(rows) or observed is None:
        raise ValueError("a significance needs observed counts, and a signal that is above zero")

    stream, q0, statuses = method._stream(), np.zeros(len(rows)), np.zeros(len(rows), int)

    def look(row: int) -> tuple[ProfileToySource, Array, Array]:
        profile, counts, _ = row_profile(model.with_signal(table[row]), observed)
        source, status, _ = ProfileToys(profile, stream).discovery(counts)
        return source, status, counts

    for i, row in enumerate(rows):
        source, statuses[i], _ = look(int(row))
        q0[i] = source.observed_q
    best, _, counts = look(rows[q0.argmax()])
    toys = _LargestExcess(model, counts, table[rows], best)
    found = counting.p_value(toys, replace(stream, room=None), best.tie)
    (p, z), quality = jax.tree.map(lambda x: x[0], discovery(found))
    status = marked(quality.status, statuses.any(), Status.NOT_CONVERGED)
    warn_of_lost_toys(quality.lost, status)
    p, z, error = reported(status, (p, z, quality.error))
    return GlobalSignificance(p, z, error, np.sqrt(max(q0.max(), 0)), rows[q0.argmax()], status)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LargestExcess:
    """A `counting.ToySource` of the observed q₀ less a toy's, each the largest over the signals."""

    model: Model
    observed: Array
    signals: AnyArray
    best: ProfileToySource

    @property
    def chunk(self) -> int:
        return self.best.chunk

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        def lowest(so_far: Array, signal: Array) -> tuple[Array, None]:
            # At s = 0 the signal plays no part, so every row draws the same toys.
            profile = row_profile(self.model.with_signal(signal), self.observed)[0]
            own = self.best.for_another(profile)
            return jnp.minimum(so_far, own.values(seed, start)[0]), None

        y = lax.scan(lowest, jnp.full(self.chunk, jnp.inf), jnp.asarray(self.signals))[0]
        return y, y

"""The profile statistic of every toy, for a figure of its distributions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, scalar
from gpjax._api.data import Data
from gpjax._api.edge import public, reported
from gpjax._methods.calculator import Thresholds
from gpjax._methods.counting import Stream
from gpjax._methods.profile.toy_calculator import ProfileToys
from gpjax._methods.profile.toy_source import ProfileToySource
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit
from gpjax._numerics.random import seed_from

_MOST_TOYS = 10**8


class ToyValues(NamedTuple):
    """q̃ₛ of toys [n] without and with the signal, of the data, and of the background's Asimov data.

    It is NaN for a toy whose fit failed, and for data that were not given.
    """

    background: AnyArray
    signal: AnyArray
    observed_q: AnyArray
    asimov_q: AnyArray


@public
def profile_toy_values(
    model: Model,
    observed: Numbers | Data | None,
    s: ArrayLike,
    *,
    n: int,
    key: ArrayLike,
    parameter: str | None = None,
) -> ToyValues:
    """The toys that `Toys(n, key, statistic="profile")` counts at s. The call must be eager."""
    arguments = Arguments(model, "profile")
    counts = arguments.observed_or_blind(observed)
    tested = arguments.s(scalar("s", s), positive=True, scales_signal=parameter in (None, "s"))
    checks.check_key(key)
    n, seed = checks.whole_number("n", n, 1, _MOST_TOYS), seed_from(key)

    toys = ProfileToys(arguments.tested(parameter), Stream.of(seed, n))
    prepared = toys.prepare(counts, Thresholds(np.True_, np.zeros(1)))
    source, floating, held = toys.exclusion(prepared, tested)
    chunks = [_values(source, seed, np.array(first)) for first in range(0, n, source.chunk)]
    background, signal = np.maximum(np.asarray(held.q) - np.hstack(chunks)[:, :n], 0.0)
    observed_q = np.array(np.nan) if observed is None else held.q
    found = ToyValues(background, signal, observed_q, np.asarray(floating.asimov_q)[0])
    return reported(np.max([floating.status, held.status]), found)


@jit(quick=False)
def _values(source: ProfileToySource, seed: Array, first: AnyArray) -> tuple[Array, Array]:
    return source.values(seed, jnp.asarray(first))

"""All that a scan says of one signal, by the asymptotic formulae and from one baseline."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._inference.search import Crossing, search
from gpjax._methods.calculator import Tails, Thresholds
from gpjax._methods.profile import formulae
from gpjax._methods.profile.calculator import Asimov
from gpjax._methods.profile.statistic import EDGES, Profile, tested
from gpjax._numerics.status import Status

_BAND = np.arange(-2.0, 3.0)
# Four digits, where a single limit has eight, take a third of the steps.
_PRECISION = np.float64(1e-4)


class ScanRow(NamedTuple):
    """The fields of a `Scan` after its x. What has failed, or needs counts that lack, is NaN."""

    limit: Array
    expected: Array
    cls: Array
    expected_cls: Array
    best_fit: Array
    z: Array
    status: Array


def entries(
    profile: Profile, observed: Array, cl: Array, background: Array
) -> tuple[ScanRow, Array]:
    """With the x of the fits behind them. `background` is that of the fit at s = 0."""
    profile = profile._replace(precision=_PRECISION)
    calculator = Asimov(profile, background)
    seen, band = Thresholds(np.False_, np.zeros(EDGES)), Thresholds(np.True_, _BAND)
    prepared = calculator.prepare(observed, seen)
    base = prepared.base

    def limits(expected: Array) -> Crossing:
        thresholds = Thresholds(expected, expected * _BAND)
        estimate, own = calculator.start_from(prepared, thresholds)
        return search(calculator, own, thresholds, cl, estimate, np.zeros(1))

    def log_cls(tails: Tails) -> Array:
        return jnp.minimum(tails.log_clsb - tails.log_clb, 0.0)

    found, at_one = lax.map(limits, jnp.array([False, True])), tested(profile, base, 1.0)
    values = jnp.where(found.status == Status.OK, found.s, jnp.nan)
    tails = (formulae.tails(at_one.q, at_one.asimov_q, x, at_one.status) for x in (seen, band))
    cls, expected_cls = (
        jnp.where(x.status == Status.OK, jnp.exp(log_cls(x)), jnp.nan) for x in tails
    )
    of_data = jnp.stack([values[0, 0], cls[0], base.best[0], jnp.sqrt(jnp.maximum(base.q0, 0.0))])
    limit, cls, best, z = jnp.where(base.blind | (base.status != Status.OK), jnp.nan, of_data)
    status = jnp.max(jnp.concatenate([found.status[0, :1], found.status[1], at_one.status]))
    assert found.fitted is not None
    fitted = jnp.hstack([found.fitted[0], found.fitted[1], at_one.fitted])
    return ScanRow(limit, values[1], cls, expected_cls, best, z, status), fitted

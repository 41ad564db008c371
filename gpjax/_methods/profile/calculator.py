"""What the asymptotic formulae and the toys have in common, and the former's calculator."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.joint.descent import points_at_once
from gpjax._methods.calculator import Calculator, Estimate, PValue, Survey, Tails, Thresholds
from gpjax._methods.profile import formulae
from gpjax._methods.profile.statistic import EDGES, Baseline, Profile, baseline, spread_out, tested
from gpjax._methods.profile.survey import survey
from gpjax._numerics.arrays import namespace, to_numpy_if_concrete
from gpjax._numerics.compilation import jit

# At this fraction of the resolution on s, the Asimov q is 1e-10: well above the fits' tolerances.
_MIN_RESOLVABLE = 1e-5


class ProfileCalculator(Calculator):
    """What it has `prepared` holds the `base` fits, the `thresholds`, and the `last` fits."""

    profile: Profile
    together: ClassVar[int] = EDGES

    def min_resolvable_s(self, observed: Array) -> Array:
        return _MIN_RESOLVABLE * self.profile.resolution(0.0)

    def survey(self, prepared: Any, cl: Array) -> Survey | None:
        return survey(self.profile, prepared.base, prepared.thresholds, cl)

    def fitted(self, prepared: Any) -> Array:
        points = to_numpy_if_concrete((prepared.base.x, prepared.last))
        return namespace(points).concatenate(points, axis=1)


class _AsimovFits(NamedTuple):
    base: Baseline
    thresholds: Thresholds
    last: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Asimov(ProfileCalculator):
    profile: Profile
    background: Array | None = None  # as for `baseline`
    side_by_side: ClassVar[bool] = True

    @property
    def batch(self) -> int | None:
        return points_at_once(self.profile.joint)

    def prepare(self, observed: Array, thresholds: Thresholds) -> _AsimovFits:
        base = baseline(self.profile, observed, self.background)
        return _AsimovFits(base, thresholds, spread_out(base))

    def start(self, observed: Array, thresholds: Thresholds) -> tuple[Estimate, _AsimovFits]:
        return self.start_from(self.prepare(observed, thresholds), thresholds)

    def start_from(
        self, prepared: _AsimovFits, thresholds: Thresholds
    ) -> tuple[Estimate, _AsimovFits]:
        """`start`, with fits that were prepared for any thresholds."""
        estimate = _estimate(self.profile, prepared.base, thresholds)
        return estimate, prepared._replace(thresholds=thresholds)

    def tails(self, prepared: _AsimovFits, s: Array) -> tuple[Tails, _AsimovFits]:
        base, thresholds, last = prepared
        # An expected limit rests on the Asimov data alone.
        wanted = namespace(thresholds).stack([~thresholds.expected, np.True_])
        at = tested(self.profile, base, s, last, wanted)
        found = formulae.tails(at.q, at.asimov_q, thresholds, at.status, self.profile.precision)
        return found, prepared._replace(last=at.fitted)

    def p_value(self, observed: Array, s: Array) -> PValue:
        base = baseline(self.profile, observed)
        return formulae.p_value(base.q0, base.status)._replace(fitted=base.x)


@jit(quick=True)
def _estimate(profile: Profile, base: Baseline, thresholds: Thresholds) -> Estimate:
    value = jnp.where(thresholds.expected, 0.0, base.best[0])
    return Estimate(value, profile.resolution(value + 2 * profile.resolution(value)), base.status)

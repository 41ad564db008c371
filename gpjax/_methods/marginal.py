"""The paper's likelihood of the observed counts, P(n | s), as a function of s alone."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood import rows
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.layout import Layout
from gpjax._methods.calculator import Estimate
from gpjax._methods.independent.estimate import fitted
from gpjax._numerics.compilation import jit
from gpjax._numerics.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IndependentMarginal:
    channels: Channels
    observed: Array
    layout: Layout = field(metadata={"static": True})
    # It is smooth in s to this relative accuracy, and is NaN for this reason.
    smooth_to: ClassVar[float] = 1e-6
    failure: ClassVar[Status] = Status.TABLE_TOO_SMALL

    def estimate(self) -> Estimate:
        return fitted(self.channels, self.observed, layout=self.layout)

    @jit()
    def log_likelihood(self, s: Array) -> Array:
        """At each of a vector of strengths."""
        nothing_expected = self.channels.no_signal & self.channels.no_background
        counts = lax.stop_gradient(self.observed) * ~nothing_expected
        at = rows.log_probability(self.channels, counts, self.layout)
        return jnp.sum(lax.map(at, s), axis=(1, 2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedMarginal:
    joint: Joint
    observed: Array
    smooth_to: ClassVar[float] = 1e-4
    failure: ClassVar[Status] = Status.NOT_CONVERGED

    # The package `shared` is large, and most models do without it.
    def estimate(self) -> Estimate:
        from gpjax._methods.shared import likelihood

        return Estimate(*likelihood.best_fit(likelihood.log_likelihood, self.joint, self.observed))

    def log_likelihood(self, s: Array) -> Array:
        from gpjax._methods.shared import likelihood

        return likelihood.log_likelihood(self.joint, jnp.tile(self.observed, (len(s), 1)), s)


Marginal = IndependentMarginal | SharedMarginal

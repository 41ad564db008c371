"""The asymptotic formulae, as the user chooses them."""

from dataclasses import dataclass

import jax

from gpjax._methods.calculator import Calculator
from gpjax._methods.method import Method
from gpjax._methods.profile.calculator import Asimov
from gpjax._methods.profile.statistic import Profile


@jax.tree_util.register_static
@dataclass(frozen=True)
class Asymptotic(Method):
    """The profile statistic q̃ by the Asimov formulae, as pyhf and Combine's AsymptoticLimits.

    It is smooth and has gradients, and counts may be fractional. `error` is None: the formulae
    are off at a few events, where `Toys(n, key, statistic="profile")` is the safer choice.
    It takes no arguments.

    >>> model = gpjax.Model(1, 100, 15)
    >>> print(f"{gpjax.upper_limit(model, 100, method=gpjax.Asymptotic()).value:.1f}")
    35.8
    """

    statistic = "profile"

    def _of_profile(self, profile: Profile) -> Calculator:
        return Asimov(profile)

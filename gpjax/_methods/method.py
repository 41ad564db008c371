"""What the public calls ask of `Exact`, `Toys`, `Saddlepoint` and `Asymptotic`."""

from typing import TYPE_CHECKING

from gpjax._methods.calculator import Calculator
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray

if TYPE_CHECKING:
    from gpjax._methods.profile.statistic import Profile


class Method:
    """A user's choice of statistic, and of the way to its distribution."""

    statistic: str = "marginal"

    def _calculators(self, model: Model, observed: AnyArray | None) -> tuple[Calculator, ...]:
        """A calculator for the model, and any that take over if it misses its accuracy.

        `observed` helps to choose sizes. It may be traced, and is None where there are no data.
        """
        raise NotImplementedError

    def _of_profile(self, profile: "Profile") -> Calculator:
        """The calculator, where the statistic is the profile likelihood ratio."""
        raise NotImplementedError

"""The saddlepoint approximation, as the user chooses it."""

from dataclasses import dataclass

import jax

from gpjax._methods.calculator import Calculator
from gpjax._methods.independent.calculators import Summed
from gpjax._methods.independent.saddlepoint import Approximation
from gpjax._methods.independent.sizing import sized
from gpjax._methods.method import Method
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Saddlepoint(Method):
    """The marginal likelihood ratio, by the saddlepoint approximation. It takes no arguments.

    Results are smooth in the model's numbers, which suits gradients, and their `error` is None.
    It is for independent channels only.

    >>> model = gpjax.Model(1, 100, 15)
    >>> print(f"{gpjax.upper_limit(model, 100, method=gpjax.Saddlepoint()).value:.0f}")
    36
    """

    def _calculators(self, model: Model, observed: AnyArray | None) -> tuple[Calculator, ...]:
        if model._shared:
            raise ValueError(
                "Saddlepoint() is for independent channels; for a smooth result with shared"
                " uncertainties, use method=gpjax.Asymptotic()"
            )
        return (Summed(*sized(model, observed, reorder=True), Approximation()),)

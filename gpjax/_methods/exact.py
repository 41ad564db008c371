"""Exact tails: list the outcomes where that is affordable, and convolve where it is not."""

from dataclasses import dataclass

import jax

from gpjax._methods.calculator import Calculator
from gpjax._methods.independent.calculators import Summed
from gpjax._methods.independent.enumeration import Enumeration
from gpjax._methods.independent.lattice import Lattice
from gpjax._methods.independent.sampling import Sampling
from gpjax._methods.independent.sizing import sized
from gpjax._methods.method import Method
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Exact(Method):
    """The marginal likelihood ratio, with the tails of infinitely many toys. It has no options.

    A result's `error` is an estimate of its numerical error. With shared uncertainties it leaves
    out the order of outcomes whose Q nearly tie, which can move a limit by a few per cent.

    >>> print(gpjax.cls(gpjax.Model(1, 3), 3, s=3, method=gpjax.Exact()).value.round(4))
    0.2336
    """

    def _calculators(self, model: Model, observed: AnyArray | None) -> tuple[Calculator, ...]:
        if model._shared:
            from gpjax._methods import shared  # Large, and most models do without it.

            return shared.exact(model._joint())
        tables = sized(model, observed, reorder=True)
        size, layout = len(tables.picked), tables.layout
        # A quantile takes about twenty sums where an observed tail takes one.
        three = size == 3 and (layout.width <= 128 or observed is not None)
        if size == 1 or (not layout.grouped and (size == 2 or three)):
            return (Summed(*tables, Enumeration()),)
        # A lattice suits many light outcomes, and sampling a few heavy ones.
        points = 8192 if size <= 8 else 4096 if size <= 16 else 2048
        # Over many wide channels sampling is seldom better than a lattice that is still usable.
        sampling = Summed(*tables, Sampling(points), last_resort=layout.grouped and size > 16)
        usual = Summed(*tables, Lattice()), sampling
        if not layout.grouped:
            return usual
        # After a deficit the low-count tail draws the tilt away from the threshold.
        tables = tables._replace(layout=layout._replace(width=min(4 * layout.width, 2048)))
        finer = Lattice(2**16, stretch=2.0), Sampling(32768, defensive_draws=1.8)
        return (*usual, *(Summed(*tables, summation, last_resort=True) for summation in finer))

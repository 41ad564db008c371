"""Exact tails: enumerate where that is affordable, and convolve where it is not."""

from dataclasses import dataclass

import jax

from gpjax._methods import Engine, Method
from gpjax._methods.independent.enumeration import Enumeration
from gpjax._methods.independent.lattice import Lattice
from gpjax._methods.independent.thinning import Thinning


@jax.tree_util.register_static
@dataclass(frozen=True)
class Exact(Method):
    """What infinitely many toys would give. `error` covers the numerical error.

    >>> print(gpjax.cls(gpjax.Model(1, 3), 3, s=3, method=gpjax.Exact()).value.round(4))
    0.2336
    """

    def _engines(self, channels: int, width: int, expected: bool) -> tuple[Engine, ...]:
        if channels <= 2 or (channels == 3 and width <= (128 if expected else 2048)):
            return (Enumeration(channels, width),)
        # A lattice suits many light outcomes, and thinning a few heavy ones.
        engines = Lattice(4096), Lattice(65536), Thinning()
        # A quantile takes about twenty sums where an observed tail takes one.
        return (Enumeration(3, 128), *engines) if channels == 3 and width <= 2048 else engines

"""The paper's estimator, as the user configures it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gpjax._methods import Engine, Method
from gpjax._methods.independent.counting import Counting, Stream
from gpjax._methods.independent.draws import seed_from
from gpjax._model.checks import check_key, whole_number

MAX_TOYS = 10**13  # Each channel has 2⁴⁴ random numbers.


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Toys(Method):
    """Count `n` toy experiments per hypothesis and s. `error` is one standard deviation.

    `key` is a JAX key or an integer seed. `mesh` spreads the toys over its devices without
    changing the counts. `progress` draws a bar on standard error, outside `jit`.

    >>> result = gpjax.cls(gpjax.Model(1, 3), 3, s=3, method=gpjax.Toys(100_000, key=0))
    >>> abs(float(result.value) - 0.2336) < 5 * float(result.error)
    True
    """

    n: int
    key: Any
    _: KW_ONLY
    mesh: Mesh | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("Toys' n", self.n, 1, MAX_TOYS))
        check_key(self.key)
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh is {self.mesh!r}; pass a jax.sharding.Mesh, or None")

    def _engines(self, channels: int, width: int, expected: bool) -> tuple[Engine, ...]:
        return (Counting(self.mesh, self.progress, expected),)

    def _data(self) -> Stream:
        return Stream(seed_from(self.key), np.int64(0), np.int64(self.n))

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.key,), (self.n, self.mesh, self.progress)

    @classmethod
    def tree_unflatten(cls, settings: tuple[Any, ...], leaves: tuple[Any]) -> "Toys":
        toys = object.__new__(cls)
        vars(toys).update(zip(("n", "mesh", "progress", "key"), (*settings, *leaves), strict=True))
        return toys

"""Toy experiments, as the user configures them."""

from dataclasses import KW_ONLY, dataclass, replace

import jax
from jax.sharding import Mesh

from gpjax._methods.calculator import Calculator
from gpjax._methods.counting import Stream
from gpjax._methods.independent.calculators import Counted
from gpjax._methods.independent.sizing import sized
from gpjax._methods.method import Method
from gpjax._methods.profile.statistic import Profile
from gpjax._methods.profile.toy_calculator import ProfileToys
from gpjax._model.checks import check_key, one_of, whole_number
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.random import seed_from

_SETTINGS = ("n", "mesh", "progress", "statistic")
MAX_TOYS = 10**13  # Each channel has 2⁴⁴ random numbers.


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Toys(Method):
    """Count toy experiments. A result's `error` is then one standard deviation.

    Arguments:
        n: The number of toys for each hypothesis and each s.
        key: A JAX key, or an integer seed.
        mesh: Devices to spread the toys over. The counts do not depend on it.
        progress: Whether to draw a bar on standard error, outside `jit`.
        statistic: "marginal" (Lista's), "nominal" (TLimit's) or "profile" (the LHC's).

    Returns:
        A `method` for `cls`, `upper_limit` and the other calls.

    >>> result = gpjax.cls(gpjax.Model(1, 3), 3, s=3, method=gpjax.Toys(100_000, key=0))
    >>> abs(float(result.value) - 0.2336) < 5 * float(result.error)
    True
    """

    n: int
    key: int | AnyArray
    _: KW_ONLY
    mesh: Mesh | None = None
    progress: bool = False
    statistic: str = "marginal"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("Toys' n", self.n, 1, MAX_TOYS))
        check_key(self.key)
        one_of("statistic", self.statistic, ("marginal", "nominal", "profile"))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh is {self.mesh!r}; pass a jax.sharding.Mesh, or None")

    def _calculators(self, model: Model, observed: AnyArray | None) -> tuple[Calculator, ...]:
        from gpjax._methods import shared  # Large, and the default method does without.

        stream = self._stream()
        if model._shared or self.statistic == "nominal":
            return (shared.toys(model._joint(), stream, self.statistic),)
        # These toys are too quick to be worth keeping.
        return (Counted(*sized(model, observed, reorder=False), replace(stream, room=None)),)

    def _of_profile(self, profile: Profile) -> Calculator:
        return ProfileToys(profile, self._stream())

    def _stream(self) -> Stream:
        return Stream.of(seed_from(self.key), self.n, self.mesh, self.progress)

    def tree_flatten(self) -> tuple[tuple[int | AnyArray], tuple[object, ...]]:
        return (self.key,), tuple(getattr(self, name) for name in _SETTINGS)

    @classmethod
    def tree_unflatten(cls, settings: tuple[object, ...], leaves: tuple[object]) -> "Toys":
        toys = object.__new__(cls)
        vars(toys).update(zip((*_SETTINGS, "key"), (*settings, *leaves), strict=True))
        return toys

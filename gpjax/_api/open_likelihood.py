"""The profile likelihood as a function that any fitter or sampler can call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, real, scalar
from gpjax._api.data import Data
from gpjax._api.edge import nan_where, public
from gpjax._api.parameters import Named
from gpjax._likelihood.joint import data, objective
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._model.names import abridged
from gpjax._numerics.arrays import AnyArray, namespace, repeated
from gpjax._numerics.compilation import jit
from gpjax._numerics.random import seed_from
from gpjax._numerics.settings import own_settings

Point = Numbers | Mapping[str, Numbers]

# 8 GB of toys.
_MOST_DRAWN = 10**9


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A model's likelihood, with its constraints, as a function of all its parameters.

    A point is an array in the order of `names`, or a dict by name in which what is missing is at
    `start`. The value of a frozen parameter is ignored.

    Arguments:
        model: Any model.

    Returns:
        An immutable pytree.

    >>> likelihood = gpjax.Likelihood(gpjax.Model(1, 100, 15, names=["sr"]))
    >>> likelihood.names
    ('s', 'background[sr]')
    >>> print(likelihood.nll({"s": 15, "background[sr]": 1}, observed=130).round(6))
    0.5
    """

    model: Model

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(f"model is a {type(self.model).__name__}; build one with gpjax.Model")

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters of interest, and then `model.parameters`."""
        return Named.of(self.model).names

    @property
    def start(self) -> AnyArray:
        """The nominal point. A frozen parameter has the value that it is held at."""
        return self._named(lambda joint: joint.nominal)

    @property
    def lower(self) -> AnyArray:
        """The least value that a fit may give each parameter."""
        return self._named(lambda joint: joint.ranges.lower)

    @property
    def upper(self) -> AnyArray:
        """The greatest value that a fit may give each parameter."""
        return self._named(lambda joint: joint.ranges.upper)

    @property
    def frozen(self) -> AnyArray:
        """Whether each parameter is held at `start`."""
        return self._named(lambda joint: joint.fixed)

    @public
    def nll(self, point: Point, observed: Numbers | Data) -> Array:
        """-log L with its constraints, above that of the saturated model.

        It has two derivatives, and does not clip at the bounds. It is 1e30 or so for each unit by
        which a channel with events has a negative yield.

        Arguments:
            point: The parameters' values.
            observed: The count in each channel, which may be fractional, or a `Data`.

        Returns:
            One number.
        """
        arguments, x = self._checked(point)
        given = arguments.data(observed)
        return nan_where(arguments.bad, _nll(self.model._joint(), given, x))

    @public
    def yields(self, point: Point) -> dict[str, Array]:
        """Each process's yield in every channel, masked or not.

        Arguments:
            point: The parameters' values.

        Returns:
            A dict by process. Its sum is each channel's expectation.
        """
        (arguments, x), processes = self._checked(point), self.model._index().processes
        found = _yields(self.model._joint(), x, np.stack(list(processes.values())))
        return dict(zip(processes, nan_where(arguments.bad, found), strict=True))

    @public
    def asimov(self, point: Point) -> Data:
        """The data that a point expects, and whose best fit it therefore is.

        Arguments:
            point: The parameters' values.

        Returns:
            A `Data`.
        """
        arguments, x = self._checked(point)
        found = _asimov(self.model._joint(), x, Named.of(self.model).places)
        return nan_where(arguments.bad, found)

    @public
    def sample(self, point: Point, key: ArrayLike, n: int) -> Data:
        """Toy experiments at a point: counts, and the auxiliary data of every constraint.

        Arguments:
            point: The parameters' values.
            key: A JAX key, or an integer seed.
            n: How many toys to draw.

        Returns:
            A `Data` whose arrays have a leading axis of n.
        """
        (arguments, x), joint = self._checked(point), self.model._joint()
        checks.check_key(key)
        n = checks.whole_number("n", n, 0, _MOST_DRAWN // (len(joint.signal) + joint.size))
        found = _toys(joint, x, Named.of(self.model).places, seed_from(key), n=n)
        return nan_where(arguments.bad, found)

    def _named(self, of_x: Callable[[Joint], Array]) -> AnyArray:
        """An array that follows x, in the order of `names`."""
        with own_settings():
            return of_x(self.model._joint())[Named.of(self.model).places]

    def _checked(self, point: Point) -> tuple[Arguments, Array]:
        """The model's checks, and the point as x."""
        arguments = Arguments(self.model, "profile", needs_signal=False)
        named, joint = Named.of(self.model), self.model._joint()
        if isinstance(point, Mapping):
            places = np.array([named.place(name, "a key of point") for name in point], np.int32)
            values = [scalar(f"point[{name!r}]", value) for name, value in point.items()]
            # The zero gives an empty dict something to stack.
            given = namespace(values).stack([*values, 0.0])
            x = named._replace(places=places).in_x(given, joint.nominal)
        else:
            given = real("point", point)
            if given.shape != (len(named.names),):
                raise ValueError(
                    f"point has shape {given.shape}; give a dict, or one value for each of the"
                    f" {len(named.names)} parameters {abridged(named.names)}"
                )
            x = named.in_x(given, joint.nominal)
        return arguments, namespace(x, joint.fixed).where(joint.fixed, joint.nominal, x)

    def tree_flatten(self) -> tuple[tuple[Model], None]:
        return (self.model,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Model]) -> "Likelihood":
        likelihood = object.__new__(cls)
        vars(likelihood)["model"] = leaves[0]
        return likelihood

    def __repr__(self) -> str:
        return f"Likelihood of {abridged(self.names)}"


@jit()
def _nll(joint: Joint, given: DataSets, x: Array) -> Array:
    return objective.nll(joint, *repeated((given, x), 1))[0]


@jit()
def _yields(joint: Joint, x: Array, processes: AnyArray) -> Array:
    return jnp.sum(jnp.where(processes, joint.unmasked().process_yields(x)[None], 0.0), axis=1)


def _by_name(joint: Joint, found: DataSets, places: AnyArray) -> Data:
    """With any batch first."""
    assert found.auxiliary is not None
    auxiliary = jnp.where(joint.unconstrained[1:], 0.0, found.auxiliary.T)
    return Data(found.counts.T, jnp.insert(auxiliary, 0, 0.0, axis=-1)[..., places])


@jit()
def _asimov(joint: Joint, x: Array, places: AnyArray) -> Data:
    found = data.asimov(joint.unmasked(), x)
    # The engine's rates are never quite zero.
    counts = jnp.where(found.counts < objective.LEAST_RATE, 0.0, found.counts)
    return _by_name(joint, found._replace(counts=counts), places)


@jit("n")
def _toys(joint: Joint, x: Array, places: AnyArray, seed: Array, *, n: int) -> Data:
    return _by_name(joint, data.draw(joint.unmasked(), x, seed, jnp.int64(0), n), places)

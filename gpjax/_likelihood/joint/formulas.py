"""Factors on the yields that are functions of the shared parameters."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._numerics.arrays import AnyArray, to_numpy_if_concrete
from gpjax._numerics.compilation import jit
from gpjax._numerics.settings import own_settings


@jax.tree_util.register_static
@dataclass(frozen=True)
class FormulaCall:
    """A hashable JAX function of scalars, and where its arguments are.

    A place counts through the G shared parameters, and then through the formulas before this one.
    """

    function: Callable[..., Array]
    arguments: tuple[int, ...]


def evaluate(formulas: tuple[FormulaCall, ...], shared: AnyArray) -> AnyArray:
    """The formulas' values [F, B] at the shared parameters [G, B]."""
    with own_settings():
        values = _evaluate(formulas, shared)
    return values if isinstance(shared, jax.Array) else to_numpy_if_concrete(values)


@jit(quick=True)
def _evaluate(formulas: tuple[FormulaCall, ...], shared: AnyArray) -> Array:
    values = jnp.pad(shared, ((0, len(formulas)), (0, 0)))
    for function, results, arguments in _groups(formulas, len(shared)):
        found = jnp.vectorize(function)(*values[arguments.T])
        shape = len(results), shared.shape[1]
        values = values.at[results].set(jnp.broadcast_to(found, shape).astype(float))
    return values[len(shared) :]


def derivatives(formulas: tuple[FormulaCall, ...], shared: Array) -> Array:
    """[F, G, B]: each formula's derivative in each shared parameter."""

    def at(point: Array) -> AnyArray:
        return evaluate(formulas, point[:, None])[:, 0]

    return jax.vmap(jax.jacfwd(at), 1, 2)(shared)


def _groups(
    formulas: tuple[FormulaCall, ...], shared: int
) -> list[tuple[Callable[..., Array], np.ndarray, np.ndarray]]:
    """Each function with the places of its results and arguments, in an order that can be run.

    A card may apply one function hundreds of times. As one call on arrays, that compiles once.
    """
    depths, groups = [0] * shared, defaultdict(list)
    for place, formula in enumerate(formulas, shared):
        depths.append(1 + max((depths[i] for i in formula.arguments), default=0))
        groups[depths[-1], formula.function, len(formula.arguments)].append(place)
    return [
        (
            function,
            np.array(places, np.int32),
            np.array([formulas[place - shared].arguments for place in places], np.int32),
        )
        for (_, function, _), places in sorted(groups.items(), key=lambda group: group[0][0])
    ]

"""Factors on the yields that are functions of the shared parameters."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._numerics.arrays import AnyArray, to_numpy_if_concrete
from gpjax._numerics.compilation import jit
from gpjax._numerics.settings import own_settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FormulaCall:
    """A hashable JAX function of scalars, and where its arguments are.

    A place counts through the G shared parameters, and then through the values of the formulas
    before this one. The function takes its `constants` first, and gives `size` values.
    """

    function: Callable[..., Array] = field(metadata={"static": True})
    arguments: tuple[int, ...] = field(metadata={"static": True})
    size: int = field(default=1, metadata={"static": True})
    constants: tuple[AnyArray, ...] = ()


def size(formulas: tuple[FormulaCall, ...]) -> int:
    """How many values they give."""
    return sum(formula.size for formula in formulas)


def evaluate(formulas: tuple[FormulaCall, ...], shared: AnyArray) -> AnyArray:
    """The formulas' values [F, B] at the shared parameters [G, B]."""
    with own_settings():
        values = _evaluate(formulas, shared)
    return values if isinstance(shared, jax.Array) else to_numpy_if_concrete(values)


@jit(quick=True)
def _evaluate(formulas: tuple[FormulaCall, ...], shared: AnyArray) -> Array:
    values = jnp.pad(shared, ((0, size(formulas)), (0, 0)))
    for formula, results, arguments in _groups(formulas, len(shared)):

        def at(point: Array, formula: FormulaCall = formula) -> Array:
            found = formula.function(*formula.constants, *point)
            return jnp.broadcast_to(found, (formula.size,)).astype(float)

        values = values.at[results].set(jax.vmap(jax.vmap(at, 1, 1))(values[arguments]))
    return values[len(shared) :]


def derivatives(formulas: tuple[FormulaCall, ...], shared: Array) -> Array:
    """[F, G, B]: each formula's derivative in each shared parameter."""

    def at(point: Array) -> AnyArray:
        return evaluate(formulas, point[:, None])[:, 0]

    return jax.vmap(jax.jacfwd(at), 1, 2)(shared)


def _groups(
    formulas: tuple[FormulaCall, ...], shared: int
) -> list[tuple[FormulaCall, np.ndarray, np.ndarray]]:
    """Each function with the places of its results and arguments, in an order that can be run.

    A card may apply one function hundreds of times. As one call on arrays, that compiles once.
    """
    depths, groups = [0] * shared, defaultdict(list)
    for formula in formulas:
        place, depth = len(depths), 1 + max((depths[i] for i in formula.arguments), default=0)
        depths += [depth] * formula.size
        own = place if formula.constants else -1
        key = depth, formula.function, len(formula.arguments), formula.size, own
        groups[key].append((formula, range(place, place + formula.size)))
    return [
        (
            calls[0][0],
            np.array([results for _, results in calls], np.int32),
            np.array([formula.arguments for formula, _ in calls], np.int32),
        )
        for _, calls in sorted(groups.items(), key=lambda group: group[0][0])
    ]

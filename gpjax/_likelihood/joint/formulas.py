"""Factors on the yields that are functions of the shared parameters."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.channels import TINY
from gpjax._numerics.arrays import AnyArray, to_numpy_if_concrete
from gpjax._numerics.compilation import jit
from gpjax._numerics.roots import with_slope
from gpjax._numerics.settings import own_settings

# The stand-in for an infinite slope. A step along it must not be lost in rounding.
_STEEP = 1e7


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
    # No argument is quite zero, where a root has no slope and a ratio no value.
    values = jnp.pad(shared + TINY, ((0, size(formulas)), (0, 0)))
    for formula, results, taken in _groups(formulas, len(shared)):

        def at(point: Array, formula: FormulaCall = formula) -> Array:
            found = formula.function(*formula.constants, *point)
            return jnp.broadcast_to(found, (formula.size,)).astype(float)

        values = values.at[results].set(jax.vmap(jax.vmap(at, 1, 1))(values[taken]))
    return values[len(shared) :]


def arguments(formulas: tuple[FormulaCall, ...], shared: int) -> np.ndarray:
    """The places of the shared parameters that some formula takes."""
    return np.unique([i for f in formulas for i in f.arguments if i < shared]).astype(np.int32)


def derivatives(formulas: tuple[FormulaCall, ...], shared: Array) -> tuple[Array, Array]:
    """[A, F, B]: each value's slope and its curvature, in each of the `arguments`."""

    def along(direction: Array) -> tuple[Array, Array]:
        def at(step: Array) -> Array:
            return jnp.asarray(evaluate(formulas, shared + step * direction[:, None]))

        (_, slope), (_, curvature) = with_slope(with_slope(at))(jnp.zeros(()))
        return slope, curvature

    found = jax.vmap(along)(jnp.eye(len(shared))[arguments(formulas, len(shared))])
    # A root may still meet its zero elsewhere, as in √(1 - x).
    return jax.tree.map(lambda y: jnp.nan_to_num(y, posinf=_STEEP, neginf=-_STEEP), found)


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

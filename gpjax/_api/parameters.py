"""A model's parameters by name: their order in results, and their places in x."""

import difflib
from typing import NamedTuple

import numpy as np

from gpjax._model import checks
from gpjax._model.freezing import nominal_and_sigma
from gpjax._model.model import Model
from gpjax._model.names import abridged
from gpjax._notices import Refusal
from gpjax._numerics.arrays import AnyArray, namespace


class Named(NamedTuple):
    """The `pois` parameters of interest, and then `model.parameters`. Padding has no name."""

    names: tuple[str, ...]
    places: np.ndarray
    pois: int

    @classmethod
    def of(cls, model: Model) -> "Named":
        outline = model._outline
        places = np.array([*outline.poi_x, *(1 + theta for theta in outline.theta)], np.int32)
        return cls((*outline.pois, *outline.parameters), places, len(outline.pois))

    def place(self, name: object, argument: str = "parameter") -> int:
        """Where two share a name, the parameter of interest is meant."""
        if isinstance(name, str) and name in self.names:
            return int(self.places[self.names.index(name)])
        near = difflib.get_close_matches(str(name), self.names)
        hint = f"its parameters are {abridged(self.names)}"
        hint = f"did you mean {' or '.join(map(repr, near))}?" if near else hint
        raise ValueError(f"{argument} is {name!r:.80}, which the model does not have; {hint}")

    def name(self, place: int) -> str:
        return self.names[self.places.tolist().index(place)]

    def where(self, mask: AnyArray) -> tuple[str, ...]:
        """The names at which a known mask over x is true."""
        return tuple(self.names[i] for i in np.flatnonzero(np.asarray(mask)[self.places]))

    def in_x(self, values: AnyArray, rest: AnyArray) -> AnyArray:
        """`values` in the order of x, with `rest` [1 + N] for the padding."""
        xp, member = namespace(values, rest), np.full(len(rest), -1, np.int32)
        member[self.places] = np.arange(len(self.places))
        return xp.where(member < 0, rest, xp.take(values, np.maximum(member, 0)))

    def default(self, fixed: AnyArray) -> str:
        """The only parameter of interest that floats."""
        names, seen = self.names[: self.pois], checks.known(fixed)
        floating = names if seen is None else [x for x in names if not seen[self.place(x)]]
        if len(floating) > 1:
            reason = f"the model has several parameters of interest: {abridged(floating)}"
            choice = floating[0]
            raise Refusal(
                reason, f"choose one, as in parameter={choice!r}", f"add --parameter {choice}"
            )
        return (floating or names)[0]


def constraint_widths(model: Model) -> AnyArray:
    """[1 + N]: each `Parameter.sigma` in the order of x, and 0 for what is free or frozen."""
    named, joint = Named.of(model), model._joint()
    _, sigma = nominal_and_sigma(joint.parameters, model._outline)
    xp = namespace(sigma, joint.fixed)
    widths = named.in_x(xp.append(np.zeros(named.pois), sigma), np.zeros(1 + joint.size))
    return xp.where(joint.fixed | xp.isnan(widths), 0.0, widths)

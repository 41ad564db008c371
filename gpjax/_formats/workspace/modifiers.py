"""HistFactory's modifiers: for each name, its constraint and what it does to its samples."""

from typing import NamedTuple

import numpy as np

from gpjax._formats.workspace.document import Node
from gpjax._model import constraints
from gpjax._model.builder import Builder, Column
from gpjax._model.constraints import Constraint

# The settings that each type takes, beside `inits`, `bounds` and `fixed`.
SETTINGS = {
    "normsys": ("auxdata",),
    "histosys": ("auxdata",),
    "shapesys": ("auxdata", "factors"),
    "staterror": ("auxdata", "sigmas"),
    "lumi": ("auxdata", "sigmas"),
    "normfactor": (),
    "shapefactor": (),
}
_SYSTEMATICS = {"normsys", "histosys"}
_FREE = Constraint(constraints.FREE, nominal=1.0, lower=0.0, upper=10.0)


class Sample(NamedTuple):
    channel: str
    column: Column
    nominal: np.ndarray


class Use(NamedTuple):
    """One modifier on one sample."""

    kind: str
    node: Node
    data: Node
    sample: Sample


def is_local(uses: list[Use]) -> bool:
    """Whether each of the name's parameters moves one bin alone."""
    if uses[0].kind == "shapefactor":
        return len({use.sample.channel for use in uses}) == 1
    return uses[0].kind in ("shapesys", "staterror")


def count_shared(uses: list[Use]) -> int:
    if is_local(uses):
        return 0
    return len(uses[0].sample.nominal) if uses[0].kind == "shapefactor" else 1


def check_sharing(name: str, uses: list[Use]) -> None:
    first = uses[0]
    if first.kind == "lumi" and name != "lumi":
        raise first.node.error(f"a lumi modifier must be called 'lumi', and this is {name!r}")
    for use in uses[1:]:
        if use.kind != first.kind and {use.kind, first.kind} != _SYSTEMATICS:
            reason = f"it is a {first.kind} there and a {use.kind} here, whose constraints differ"
        elif use.kind == "shapesys":
            reason = "a shapesys cannot be shared"
        elif use.kind == "shapefactor" and len(use.sample.nominal) != len(first.sample.nominal):
            reason = "a shapefactor can be shared only by channels with as many bins"
        else:
            continue
        raise use.node.error(f"{name!r} is at {first.node.place} too; {reason}")


def add(builder: Builder, uses: list[Use], settings: dict[str, Node]) -> Constraint:
    """Declares the parameters of one name, and returns their constraint."""
    kind = uses[0].kind
    for key in settings.keys() - {"name", "inits", "bounds", "fixed", *SETTINGS[kind]}:
        raise settings[key].error(f"a {kind} takes no {key}")
    if not is_local(uses):
        size = count_shared(uses)
        constraint = _configured(_default(uses[0], settings), settings, size)
        theta = builder.parameter(constraint, size)
        for use in uses:
            _add_shared(builder, use, theta, size)
        return constraint

    # Settings list the bins of a staterror in pyhf's order, which sorts the channels by name.
    samples = {use.sample.channel: use.sample for use in uses}
    channels = np.concatenate([samples[name].column.channels for name in sorted(samples)])
    default = _FREE if kind == "shapefactor" else _bin_errors(uses, channels)
    constraint = _configured(default, settings, len(channels))
    layers = np.zeros(builder.channels, int)
    layers[channels] = builder.local(channels, constraint)
    for column in (use.sample.column for use in uses):
        builder.local_effect("local_factors", layers[column.channels], column)
    return constraint


def _default(use: Use, settings: dict[str, Node]) -> Constraint:
    if use.kind != "lumi":
        return constraints.HISTFACTORY if use.kind in _SYSTEMATICS else _FREE
    if "auxdata" not in settings or "sigmas" not in settings:
        raise use.node.error("lumi needs auxdata and sigmas among the measurement's parameters")
    return Constraint(nominal=settings["auxdata"].numbers(1, "component"), lower=0.0)


def _add_shared(builder: Builder, use: Use, theta: int, size: int) -> None:
    _, column, nominal = use.sample
    if use.kind == "normsys":
        sides = use.data.fields(("hi", "lo"))
        for side in (side for side in sides.values() if side.number() <= 0):
            raise side.wrong("a factor above zero")
        if (sides["hi"].value, sides["lo"].value) != (1, 1):
            builder.polynomial(theta, column, sides["hi"].value, sides["lo"].value)
    elif use.kind == "histosys":
        sides = use.data.fields(("hi_data", "lo_data"))
        up, down = (sides[key].numbers(len(nominal)) - nominal for key in ("hi_data", "lo_data"))
        if up.any() or down.any():
            builder.shape(theta, column, up, down)
    else:
        builder.factor(theta + np.arange(size), column)


def _bin_errors(uses: list[Use], channels: np.ndarray) -> Constraint:
    total, variance = np.zeros((2, channels.max() + 1))
    for kind, _, data, (_, column, nominal) in uses:
        sigma = data.numbers(len(nominal))
        total[column.channels] += nominal
        variance[column.channels] += sigma**2 * ((sigma > 0) | (kind == "staterror"))
    constraint = constraints.bin_factor(total[channels], variance[channels])
    if uses[0].kind == "staterror":
        return constraint
    count = constraint.width**-2
    return constraint._replace(kind=constraints.POISSON, auxiliary=count, width=1 / count)


def _configured(constraint: Constraint, settings: dict[str, Node], size: int) -> Constraint:
    """With the measurement's settings in place of the defaults."""
    if not settings:
        return constraint
    if "fixed" in settings and not isinstance(settings["fixed"].value, bool):
        raise settings["fixed"].wrong("true or false")
    fixed = constraint.fixed | ("fixed" in settings and settings["fixed"].value)
    for key, field in (("inits", "nominal"), ("auxdata", "auxiliary")):
        if key in settings:
            constraint = constraint._replace(**{field: settings[key].numbers(size, "component")})
    if constraint.kind == constraints.POISSON and "auxdata" in settings:
        settings["auxdata"].require(constraint.auxiliary >= 0, "a count that is not negative")
    for key in settings.keys() & {"sigmas", "factors"}:
        values = settings[key].numbers(size, "component")
        settings[key].require((values > 0) | fixed, "a number above zero")
        values = np.where(values > 0, values, 1.0)
        constraint = constraint._replace(width=values if key == "sigmas" else 1 / values)
    if "bounds" in settings:
        pairs = [pair.numbers(2, "end") for pair in settings["bounds"].items()]
        if len(pairs) != size:
            raise settings["bounds"].wrong(f"{size} pairs, one for each component")
        lower, upper = np.transpose(pairs)
        settings["bounds"].require(lower <= upper, "the lower bound first")
        constraint = constraint._replace(lower=lower, upper=upper)

    start, lower, upper = constraint.nominal, constraint.lower, constraint.upper
    if np.any(((start < lower) | (start > upper)) & np.logical_not(fixed)):
        node = settings.get("inits") or settings.get("bounds") or settings["name"]
        raise node.error(f"{settings['name'].value!r} starts outside its bounds; mend either")
    lower, upper = np.minimum(lower, start), np.maximum(upper, start)
    return constraint._replace(lower=lower, upper=upper, fixed=fixed | (lower == upper))

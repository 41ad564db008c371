"""The names in an HS3 file: parameters with their values, ranges and constraints, and functions."""

import math
from collections.abc import Iterable, Sequence

from gpjax._formats.workspace.document import Node
from gpjax._model import arithmetic
from gpjax._model.constraints import FREE, GAUSSIAN, Constraint
from gpjax._model.description import Expression, SharedParameter

Fields = dict[str, Node]

FACTOR = Constraint(FREE, nominal=1.0)


def by_name(node: Node | None) -> dict[str, Fields]:
    """A list of objects, which may be missing or empty, and whose objects may have any keys."""
    return {} if node is None else node.named((), None, empty=True)


class Symbols:
    """Collects the parameters and the functions that a model's modifiers name."""

    def __init__(
        self, top: Fields, analysis: Fields, distributions: dict[str, Fields], notes: list[str]
    ) -> None:
        self.parameters: dict[str, SharedParameter] = {}
        self.formulas: dict[str, Expression] = {}
        self.observables: set[str] = set()
        self._distributions, self._functions = distributions, by_name(top.get("functions"))
        self.notes, self._first = notes, dict[str, Node]()

        # A later list overrides an earlier one.
        points, domains = by_name(top.get("parameter_points")), by_name(top.get("domains"))
        start = [analysis["init"]] if "init" in analysis else []
        own = analysis["domains"].items(empty=True) if "domains" in analysis else []
        lists = [points.get("default_values", {}).get("parameters")]
        lists += [domains.get("default_domain", {}).get("axes")]
        lists += [look_up(points, name, "parameter point").get("parameters") for name in start]
        lists += [look_up(domains, name, "domain").get("axes") for name in own]
        self._settings: dict[str, Fields] = {}
        for name, fields in (x for listed in lists for x in by_name(listed).items()):
            self._settings[name] = self._settings.get(name, {}) | fields

    def configured(self, name: str, default: Constraint) -> Constraint:
        """With the file's value, range and `const` in place of the defaults."""
        given = self._settings.get(name, {})
        if not given:
            return default
        start, lower, upper = (
            given[key].number() if key in given else float(x)
            for key, x in (("value", default.nominal), ("min", -math.inf), ("max", math.inf))
        )
        if "min" not in given and "max" not in given:
            lower, upper = float(default.lower), float(default.upper)
        elif default.lower == 0:
            lower = max(lower, 0.0)
        if "const" in given and given["const"].value not in (True, False):
            raise given["const"].wrong("true or false")
        fixed = bool(default.fixed or "const" in given and given["const"].value)
        if lower > upper or "value" in given and not (fixed or lower <= start <= upper):
            node = given.get("value", given["name"])
            raise node.error(
                f"{name!r} is {start:g}, outside its range from {lower:g} to {upper:g}"
            )
        start = start if fixed else min(max(start, lower), upper)
        lower, upper = min(lower, start), max(upper, start)
        return default._replace(
            nominal=start, lower=lower, upper=upper, fixed=fixed or lower == upper
        )

    def gaussian(self, reference: Node, parameter: str, default: Constraint) -> Constraint:
        """The constraint on a parameter by the distribution that `reference` names."""
        fields = look_up(self._distributions, reference, "distribution")
        if fields["type"].value != "gaussian_dist":
            raise reference.wrong("the name of a gaussian_dist")
        x, mean, sigma = (needed(fields, key) for key in ("x", "mean", "sigma"))
        if parameter not in (x.value, mean.value):
            raise reference.error(f"{reference.value!r} is not a constraint on {parameter!r}")
        centre, width = self._constant(mean if x.value == parameter else x), self._constant(sigma)
        if width <= 0:
            raise sigma.wrong("a width above zero")
        return default._replace(kind=GAUSSIAN, auxiliary=centre, width=width, nominal=centre)

    def _constant(self, node: Node) -> float:
        """A number, or the name of one."""
        if not isinstance(node.value, str):
            return node.number()
        if "value" not in self._settings.get(node.value, {}):
            raise node.error(f"{node.value!r:.80} has no value in default_values")
        return self._settings[node.value]["value"].number()

    def declare(self, name: str, node: Node, label: str, default: Constraint) -> None:
        """One name is one parameter. A use without a constraint leaves it to the others."""
        if name in self._functions or name in self.observables:
            raise node.error(
                f"{name!r} is a function or an observable, but a {label} needs a parameter"
            )
        old = self.parameters.get(name)
        if old is None or old.constraint.kind == FREE and default.kind != FREE:
            self.parameters[name] = SharedParameter(label, self.configured(name, default))
            self._first[name] = node
        elif default.kind != FREE and old.constraint[:3] != default[:3]:
            raise node.error(f"{name!r} has another constraint at {self._first[name].place}")

    def factor(self, name: str, node: Node) -> None:
        """Declares a parameter, or a function and all that it takes."""
        waiting = [(name, node)]
        while waiting:
            name, node = waiting.pop()
            if name not in self._functions:
                self.declare(name, node, "normfactor", FACTOR)
            elif name not in self.formulas and name not in self.parameters:
                node, formula = self._parsed(self._functions[name])
                for argument in formula.arguments:
                    if argument not in self._functions and argument not in self._settings:
                        raise node.error(f"the file has no parameter or function {argument!r:.80}")
                    waiting.append((argument, node))
                self._first[name], self.formulas[name] = node, formula
                if not formula.arguments:
                    value = float(self.formulas.pop(name).function())
                    held = FACTOR._replace(nominal=value, fixed=True)
                    self.parameters[name] = SharedParameter("constant", held)

    def function(self, reference: Node) -> None:
        look_up(self._functions, reference, "function")
        self.factor(reference.value, reference)

    def _parsed(self, fields: Fields) -> tuple[Node, Expression]:
        if (kind := needed(fields, "type")).value != "generic_function":
            raise kind.error(
                f"the function {fields['name'].value!r} is a {kind.text():.60}; only a"
                " generic_function is modelled"
            )
        node, remarks = needed(fields, "expression"), list[str]()
        text = node.text()
        try:
            formula = arithmetic.parse(text, notes=remarks)
        except ValueError as error:
            raise node.error(str(error)) from None
        self.notes += [f"{node.place}: {remark}" for remark in remarks]
        return node, formula

    def ordered_formulas(self) -> dict[str, Expression]:
        def error(name: str, reason: str) -> ValueError:
            return self._first[name].error(reason)

        formulas = arithmetic.in_order(self.formulas, error)
        arithmetic.start_values(self.parameters, formulas, error)
        return formulas


def depending_on(names: Iterable[str], formulas: dict[str, Expression]) -> set[str]:
    """These names, and the formulas that take them, directly or not."""
    found = set(names)
    for name, formula in formulas.items():
        if found.intersection(formula.arguments):
            found.add(name)
    return found


def look_up(named: dict[str, Fields], reference: Node, what: str) -> Fields:
    if reference.text() not in named:
        raise reference.error(f"the file has no {what} {reference.value!r:.80}")
    return named[reference.value]


def needed(fields: Fields, key: str) -> Node:
    """Of an object that has a name."""
    if key not in fields:
        place = fields["name"].place.removesuffix("/name")
        raise Node(None, place).error(f"the key {key!r} is missing")
    return fields[key]


def first_of(fields: Fields, keys: Sequence[str]) -> Node | None:
    """ROOT's versions differ in their keys."""
    return next((fields[key] for key in keys if key in fields), None)

"""A formula's text as a function. It has the grammar of ROOT's TFormula, and is never evaluated."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._model.description import Expression, SharedParameter
from gpjax._model.names import abridged
from gpjax._numerics.arrays import namespace

MAX_LENGTH, MAX_DEPTH = 10_000, 50
# The most formulas in a chain, each an argument of the next. Each link is compiled by itself.
MAX_CHAIN = 100
# The most numbers, arguments and operations in a file's different formulas. It bounds compiling.
MAX_STEPS = 50_000

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<place>@[0-9]{1,6}|x\[[0-9]{1,6}\])"
    r"|(?P<name>[A-Za-z_]\w*(?:::\w+)*)"
    r"|\*\*|\S"
)
# Each operation goes by its name in NumPy and JAX.
_SUMS, _PRODUCTS = {"+": "add", "-": "subtract"}, {"*": "multiply", "/": "divide"}
_FUNCTIONS = {
    spelling: operation
    for operation, spellings in {
        "power": "pow TMath::Power",
        "exp": "exp TMath::Exp",
        "log": "log TMath::Log",
        "log10": "log10 TMath::Log10",
        "sqrt": "sqrt TMath::Sqrt",
        "abs": "abs fabs TMath::Abs",
        "minimum": "min TMath::Min",
        "maximum": "max TMath::Max",
    }.items()
    for spelling in spellings.split()
}
_BINARY = {*_SUMS.values(), *_PRODUCTS.values(), "power", "minimum", "maximum"}
# ROOT compiles a formula as C++, where these take integers to an integer.
_ON_INTEGERS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda a, b: abs(a) // abs(b) * (1 if a * b > 0 else -1),
    "negative": operator.neg,
    "abs": abs,
    "minimum": min,
    "maximum": max,
}
_LARGEST_INTEGER = 2**63
_SUM, _PRODUCT, _ATOM = range(3)
# Squares and ratios of numbers under this stay finite.
_LARGEST = 1e100

# In postfix order: a number, an argument such as "@0", or an operation.
Steps = list[int | float | str]
# Makes an error from a formula's name and what is wrong with it.
Blame = Callable[[str, str], ValueError]


@dataclass(frozen=True)
class Arithmetic:
    """A function of scalars. Equal steps make equal functions, which share compiled code."""

    steps: tuple[float | str, ...]

    def __call__(self, *arguments: ArrayLike) -> Array:
        """In NumPy if the arguments are NumPy's, so that reading a card compiles nothing."""
        xp = namespace(*arguments)
        stack: list[ArrayLike] = []
        for step in self.steps:
            if not isinstance(step, str):
                stack.append(step)
            elif step.startswith("@"):
                stack.append(arguments[int(step[1:])])
            elif step == "power" and isinstance(stack[-1], float) and stack[-1] in range(100):
                # Unlike a real power, a whole one has finite derivatives at zero.
                stack[-2:] = [xp.power(stack[-2], int(stack[-1]))]
            elif step in _BINARY:
                stack[-2:] = [getattr(xp, step)(*stack[-2:])]
            else:
                stack[-1] = getattr(xp, step)(stack[-1])
        return xp.asarray(stack[0])


def parse(
    text: str, arguments: Sequence[str] | None = None, notes: list[str] | None = None
) -> Expression:
    """The result takes the parameters that the text uses, in order of use.

    Given a card's list of `arguments`, the text may use only those, by name or as @0, and a
    constant takes the first. Given `notes`, integers are divided as ROOT divides them, with a note
    wherever a remainder is lost.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    parser = _Parser(text, arguments, notes)
    steps = tuple(x if isinstance(x, str) else float(x) for x in parser.formula())
    return Expression(Arithmetic(steps), tuple(parser.used or (arguments or ())[:1]))


def written(formula: Expression, inner: Mapping[str, Expression]) -> tuple[str, list[str]]:
    """A card's text for an `Arithmetic`, and its arguments. Those in `inner` are written out."""
    places: dict[str, int] = {}
    known: dict[str, tuple[str, int]] = {}

    def argument(name: str) -> tuple[str, int]:
        if name not in known:
            place = None if name in inner else places.setdefault(name, len(places))
            known[name] = text_of(inner[name]) if place is None else (f"@{place}", _ATOM)
        return known[name]

    def text_of(own: Any) -> tuple[str, int]:
        """With how tightly it binds."""
        stack: list[tuple[str, int]] = []
        for step in own.function.steps:
            if not isinstance(step, str):
                # With its point or its exponent, a number is no integer to ROOT.
                stack.append((repr(step), _SUM if repr(step).startswith("-") else _ATOM))
            elif step.startswith("@"):
                stack.append(argument(own.arguments[int(step[1:])]))
            else:
                count = 2 if step in _BINARY else 1
                stack[-count:] = [_operation_text(step, stack[-count:])]
            if len(stack[-1][0]) > MAX_LENGTH - 2:
                raise ValueError(
                    f"a formula would have over the limit of {MAX_LENGTH:,} characters"
                )
        return stack[0]

    return text_of(formula)[0], list(places)


def _operation_text(operation: str, operands: list[tuple[str, int]]) -> tuple[str, int]:
    def bound(i: int, least: int) -> str:
        text, level = operands[i]
        return text if level >= least else f"({text})"

    if operation == "negative":
        return f"-{bound(0, _ATOM)}", _SUM
    for signs, level in ((_SUMS, _SUM), (_PRODUCTS, _PRODUCT)):
        for sign in (sign for sign, name in signs.items() if name == operation):
            return f"{bound(0, level)}{sign}{bound(1, level + 1)}", level
    name = next(spelling for spelling, its in _FUNCTIONS.items() if its == operation)
    return f"{name}({','.join(text for text, _ in operands)})", _ATOM


def in_order(formulas: Mapping[str, Expression], error: Blame) -> dict[str, Expression]:
    """The formulas, each after those that it takes, if they are within the limits."""
    graph = {name: [x for x in f.arguments if x in formulas] for name, f in formulas.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        name, *others = cycle.args[1][::-1]
        reason = f"the formula {name!r} depends on itself, through {abridged(others)}"
        raise error(name, reason) from None
    lengths: dict[str, int] = {}
    for name in order:
        lengths[name] = 1 + max((lengths[x] for x in graph[name]), default=0)
        if lengths[name] > MAX_CHAIN:
            reason = f"ends a chain of formulas that is longer than the limit of {MAX_CHAIN}"
            raise error(name, f"{name!r} {reason}")
    seen, steps = set(), 0
    for name, (function, *_) in formulas.items():
        if isinstance(function, Arithmetic) and function not in seen:
            seen.add(function)
            if (steps := steps + len(function.steps)) > MAX_STEPS:
                reason = f"have more terms and operations than the limit of {MAX_STEPS:,}"
                raise error(name, f"the formulas {reason}")
    return {name: formulas[name] for name in order}


def start_values(
    parameters: Mapping[str, SharedParameter], formulas: Mapping[str, Expression], error: Blame
) -> dict[str, float]:
    """Where a fit starts, for the parameters and for the formulas, which are in order."""
    starts = {name: float(c.nominal + c.lift) for name, (_, c) in parameters.items()}
    for name, (function, arguments, *_) in formulas.items():
        with np.errstate(all="ignore"):
            starts[name] = float(function(*(starts[argument] for argument in arguments)))
        if not math.isfinite(starts[name]):
            at = abridged([f"{argument} = {starts[argument]:g}" for argument in arguments])
            raise error(name, f"the formula {name!r} is {starts[name]} at the start values, {at}")
    return starts


class _Parser:
    """Recursive descent: sums of products of signed powers."""

    def __init__(self, text: str, arguments: Sequence[str] | None, notes: list[str] | None) -> None:
        self.text, self.arguments, self.notes = text, arguments, notes
        self.tokens = list(_TOKEN.finditer(text))[::-1]
        self.used: dict[str, int] = {}

    def formula(self) -> Steps:
        steps = self._sum(0)
        if self.tokens:
            raise self._unexpected("an operator")
        return steps

    def _sum(self, depth: int) -> Steps:
        steps = self._product(depth)
        while sign := self._take(*_SUMS):
            steps = self._apply(_SUMS[sign], steps, self._product(depth))
        return steps

    def _product(self, depth: int) -> Steps:
        steps = self._power(depth)
        while sign := self._take(*_PRODUCTS):
            steps = self._apply(_PRODUCTS[sign], steps, self._power(depth))
        return steps

    def _power(self, depth: int) -> Steps:
        """-a^b is -(a^b), and a^b^c is a^(b^c)."""
        if depth > MAX_DEPTH:
            raise self._error(f"is nested deeper than the limit of {MAX_DEPTH}")
        if sign := self._take("+", "-"):
            steps = self._power(depth + 1)
            return self._apply("negative", steps) if sign == "-" else steps
        steps = self._operand(depth)
        if self._take("^", "**"):
            return self._apply("power", steps, self._power(depth + 1))
        return steps

    def _operand(self, depth: int) -> Steps:
        if self._take("("):
            steps = self._sum(depth + 1)
            self._expect(")")
            return steps
        if not self.tokens or self.tokens[-1].lastgroup is None:
            raise self._unexpected("a number, an argument or a function")
        token = self.tokens.pop()
        word = token[0]
        if token.lastgroup == "number":
            return [self._number(word)]
        if token.lastgroup == "place":
            if self.arguments is None:
                raise self._error(f"uses {word}; call each parameter by its name")
            if (place := int(word.strip("@x[]"))) >= len(self.arguments):
                raise self._error(
                    f"uses {word}, but its arguments end at @{len(self.arguments) - 1}"
                )
            return self._argument(self.arguments[place])
        if self._take("("):
            return self._call(word, depth + 1)
        if self.arguments is None and "::" in word:
            raise self._error(f"uses {word!r:.60}, which is not a parameter's name")
        if self.arguments is not None and word not in self.arguments:
            raise self._error(f"uses {word!r:.60}, which is not among its arguments")
        return self._argument(word)

    def _argument(self, name: str) -> Steps:
        return [f"@{self.used.setdefault(name, len(self.used))}"]

    def _call(self, name: str, depth: int) -> Steps:
        if name not in _FUNCTIONS:
            known = ", ".join(spelling for spelling in _FUNCTIONS if "::" not in spelling)
            raise self._error(
                f"calls the unknown function {name!r:.60}; known are {known}, and their TMath names"
            )
        operands = [self._sum(depth)]
        if _FUNCTIONS[name] in _BINARY:
            self._expect(",")
            operands.append(self._sum(depth))
        self._expect(")")
        return self._apply(_FUNCTIONS[name], *operands)

    def _number(self, word: str) -> int | float:
        if not (value := float(word)) < _LARGEST:
            raise ValueError(f"a number in the formula is {word!r:.60}; give a number under 1e100")
        if self.notes is None or not word.isdigit() or value >= _LARGEST_INTEGER:
            return value
        if word.startswith("0") and value >= 8:
            raise self._error(f"has {word}, which ROOT takes for octal; drop the leading zero")
        return int(word.lstrip("0") or 0)

    def _apply(self, operation: str, *operands: Steps) -> Steps:
        """Extends the first operand in place, which keeps the time linear in a long sum."""
        integers = [x[0] for x in operands if len(x) == 1 and isinstance(x[0], int)]
        if operation not in _ON_INTEGERS or len(integers) < len(operands):
            steps, *others = operands
            steps += [*(step for other in others for step in other), operation]
            return steps
        if operation == "divide" and not integers[1]:
            raise self._error("divides by zero")
        result = _ON_INTEGERS[operation](*integers)
        if operation == "divide" and integers[0] % integers[1] and self.notes is not None:
            a, b = integers
            self.notes.append(
                f"{a}/{b} in the formula is {result}, as in ROOT, since both are integers;"
                f" for {a / b:g}, write {a}./{b}"
            )
        return [result if abs(result) < _LARGEST_INTEGER else float(result)]

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop()[0] if self.tokens and self.tokens[-1][0] in wanted else None

    def _expect(self, wanted: str) -> None:
        if not self._take(wanted):
            raise self._unexpected(repr(wanted))

    def _unexpected(self, wanted: str) -> ValueError:
        if not self.tokens:
            hint = "" if self.arguments is None else "; a formula has no spaces"
            return self._error(f"ends where {wanted} should follow{hint}")
        token = self.tokens[-1]
        return self._error(f"has {token[0]!r:.60} at character {token.start() + 1}, not {wanted}")

    def _error(self, reason: str) -> ValueError:
        return ValueError(f"the formula {self.text!r:.60} {reason}")

"""From a model's `Content` to the `Joint` that the likelihood takes, all in float64."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from gpjax._likelihood.joint.formulas import FormulaCall
from gpjax._likelihood.joint.joint import Joint, Strength
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._likelihood.joint.yields import Blend, Polynomials, Templates, Yields, terms_of
from gpjax._model import checks, constraints
from gpjax._model.content import FIELDS, LOCAL_BLOCKS, MOST_ENTRIES, Content, meant, of_theta
from gpjax._model.correlation import nearest_valid
from gpjax._model.layout import Places
from gpjax._numerics.arrays import AnyArray, constant, in_float64, namespace, renewed
from gpjax._numerics.settings import own_settings

# Random directions in θ that gauge the yields' spread to about a fifth, at an evaluation each.
_PROBES = 16
# HistFactory's coefficients of θ¹, θ³, θ⁵ and of θ², θ⁴, θ⁶, from the odd and the even parts of
# the value, slope and curvature at θ = ±1.
_ODD = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) / 8
_EVEN = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) / 8
_OF_STRENGTH = ("nominal", "lower", "upper", "fixed")
_OF_PARAMETERS = (*FIELDS, "correlation")

P = ParamSpec("P")
T = TypeVar("T")


def staged(function: Callable[P, T]) -> Callable[P, T]:
    """Runs in NumPy on known values. On traced ones it is traced once, however often it is used."""

    def widened(*arguments: Any) -> T:
        return function(*in_float64(arguments))  # type: ignore[call-arg]

    jitted = jax.jit(functools.wraps(function)(widened))

    @functools.wraps(function)
    def run(*arguments: Any) -> T:
        with own_settings(), np.errstate(all="ignore"):
            if any(map(checks.traced, jax.tree.leaves(arguments))):
                return jitted(*renewed(arguments))
            return widened(*arguments)

    return run  # type: ignore[return-value]


def yields_of(content: Content) -> Yields:
    """With every channel counted, and the signals marked even where s does not scale them."""
    return _yields(_only(content, lambda name: name not in (*_OF_PARAMETERS, "masked", "edges")))


def joint_of(content: Content, yields: Yields) -> Joint:
    places = content.places
    parameters, strength = _parameters(_only(content, _OF_PARAMETERS.__contains__))
    if places.description.pois is not None:
        yields = yields._replace(is_signal=np.zeros(yields.is_signal.shape))  # type: ignore[arg-type]
    if (masked := masked_of(content)) is not None:
        yields = yields._replace(counted=(~masked).astype(float))  # type: ignore[arg-type]
    blank = np.zeros(len(places.kept))
    pois = tuple(places.x[name] for name in places.description.pois or ()) or (0,)
    joint = Joint(yields, parameters, blank, blank, blank, places.layers, strength, pois)  # type: ignore[arg-type]
    signal, background = _totals(yields, parameters.nominal, places)
    return replace(joint, signal=signal, background=background, spread=_spread(joint))


def masked_of(content: Content) -> AnyArray | None:
    masked = content.arrays.get("masked")
    return None if masked is None else in_float64(masked)[..., content.places.kept] > 0.5


def totals_of(content: Content, yields: Yields) -> tuple[AnyArray, AnyArray]:
    """The nominal signal and background in each channel."""
    return _shown(yields, content.arrays["nominal"], content.arrays["width"], content.places)


def _only(content: Content, wanted: Callable[[str], bool]) -> Content:
    """A part that is known stays so, whatever else is traced."""
    return replace(content, arrays={k: x for k, x in content.arrays.items() if wanted(k)})


@staged
def _parameters(content: Content) -> tuple[Parameters, Strength]:
    matrix, given = content.arrays.get("correlation"), of_theta(content.arrays, content.places)
    matrix = None if matrix is None else nearest_valid(matrix)
    s = {name: meant(name, content.arrays[name][0]) for name in _OF_STRENGTH}
    fixed = s["fixed"] | (content.places.description.pois is not None)
    strength = Strength(s["nominal"], s["lower"], s["upper"], fixed)
    return constraints.parameters(given, content.needs, matrix), strength


@staged
def _yields(content: Content) -> Yields:
    arrays, places = content.arrays, content.places
    kept, live = places.kept, np.unique(places.region_of[places.kept])
    blocks = _morphing(arrays, places, kept, live)
    blocks["scales"] = _blend(arrays, places, "scales", live)
    blocks |= {name: _part(arrays.get(name), kept) for name in ("pooled", *LOCAL_BLOCKS.values())}
    if len(theta := places.term_theta["polynomials"]):
        sides = (_part(arrays[f"polynomials {side}"], live) for side in ("up", "down"))
        blocks["polynomials"] = _polynomials(theta, _terms(places, "polynomials"), *sides)
    if places.depth:
        index, applies = places.factors, arrays.get("applies")
        if applies is not None:
            index = namespace(applies).where(applies > 0.5, index, places.no_factor)
        blocks["factors"] = _part(index[: places.depth], kept)
    slots = iter(places.constants)
    blocks["formulas"] = tuple(
        FormulaCall(
            formula.function,
            tuple(places.theta[name] for name in formula.arguments),
            1 if formula.channels is None else len(formula.channels),
            tuple(arrays["constants"][next(slots)] for _ in formula.constants),
        )
        for formula in places.description.formulas.values()
    )
    # Channels that are not kept still count in the total of a template that is.
    templates = [p.regions for p in places.description.processes if p.floor is not None]
    partial = np.isin(places.region_of, np.intersect1d(live, np.hstack([[], *templates])))
    if len(channels := np.setdiff1d(np.flatnonzero(partial), kept)):
        dropped = _morphing(arrays, places, channels, live)
        floor, total = dropped["templates"]
        blocks["dropped"] = Yields(**dropped)._replace(templates=Templates(floor, 0 * total))
    return Yields(**blocks)


def _part(x: AnyArray | None, keep: np.ndarray) -> Any:
    """With only `keep` of the last axis."""
    return x if x is None or len(keep) == x.shape[-1] else x[..., keep]


def _morphing(
    arrays: Mapping[str, AnyArray], places: Places, channels: np.ndarray, live: np.ndarray
) -> dict[str, Any]:
    """The blocks that `Yields.morph` needs, for these channels."""
    is_signal, region_of = np.zeros((places.rows, len(places.sizes))), places.region_of[channels]
    for p in places.description.processes:
        is_signal[places.row(p.name, p.regions), p.regions] = p.is_signal
    blocks = {"base": _part(arrays["base"], channels), "is_signal": is_signal[:, region_of]}
    blocks |= {name: _blend(arrays, places, name, channels) for name in ("shapes", "log_shapes")}
    if "floor" in arrays:
        floor = meant("floor", arrays["floor"])[:, region_of]
        blocks["templates"] = Templates(floor, _part(arrays["total"], live))
    if not np.array_equal(region_of, live):
        blocks["regions"] = 1.0 * (live[:, None] == region_of)
    return blocks


def _blend(
    arrays: Mapping[str, AnyArray], places: Places, block: str, keep: np.ndarray
) -> Blend | None:
    if not len(theta := places.term_theta[block]):
        return None
    width = arrays.get(f"{block} width", np.full(len(theta), 0.5))
    odd, even = (_part(arrays.get(f"{block} {x}"), keep) for x in ("odd", "even"))
    return Blend(theta, 1 / width, odd, even, _terms(places, block))  # type: ignore[arg-type]


def _terms(places: Places, block: str) -> np.ndarray:
    return terms_of(places.term_theta[block], places.shared, len(places.terms[block]))


def _polynomials(theta: np.ndarray, terms: np.ndarray, up: AnyArray, down: AnyArray) -> Polynomials:
    xp = namespace(up, down)
    # Most known entries are 1, and their coefficients zero.
    used = (up != 1) | (down != 1) if xp is np else ...
    high, low = ([x - 1, x * xp.log(x), x * xp.log(x) ** 2] for x in (up[used], down[used]))
    odd, even = ([(x + sign * y) / 2 for x, y in zip(high, low, strict=True)] for sign in (-1, 1))
    coefficients = xp.stack(
        [
            sum(weight * x for weight, x in zip(weights[i].tolist(), parts, strict=True))
            for i in range(3)
            for weights, parts in ((_ODD, odd), (_EVEN, even))
        ]
    )
    if xp is np:
        sparse, coefficients = coefficients, np.zeros((6, *up.shape))
        coefficients[:, used] = sparse
    return Polynomials(theta, xp.log(up), xp.log(down), coefficients, terms)  # type: ignore[arg-type]


def _as_known(*trees: object) -> contextlib.AbstractContextManager[object]:
    """Formulas are JAX functions. Known values must stay known, even inside a caller's `jit`."""
    return jax.ensure_compile_time_eval() if namespace(trees) is np else contextlib.nullcontext()


@staged
def _totals(yields: Yields, theta: AnyArray, places: Places) -> tuple[Any, Any]:
    shared, local = theta[: places.shared], theta[places.shared :]
    with _as_known(yields, theta):
        return yields.parts(shared, local.reshape(places.layers, len(places.kept)))[:2]  # type: ignore[arg-type]


@staged
def _shown(yields: Yields, nominal: AnyArray, width: AnyArray, places: Places) -> tuple[Any, Any]:
    """A gradient has a model's form, and its totals are the plain sums over its processes.

    It is told by the width of s, which is 1 in a model and is never used.
    """
    totals, xp = _totals(yields, nominal[1 : 1 + places.size], places), namespace(yields, nominal)
    sums = ((yields.base * x).sum(axis=0) for x in (yields.is_signal, 1 - yields.is_signal))
    signal, background = (xp.where(width[0] == 0, *x) for x in zip(sums, totals, strict=True))
    return signal, background


@staged
def _spread(joint: Joint) -> Any:
    """Roughly, the standard deviations of the signal and the background: [2, channels]."""
    joint = constant(joint)
    p, xp = joint.parameters, namespace(joint)
    step = xp.where(p.poisson, p.width * xp.sqrt(abs(p.auxiliary) + 1), p.width)
    step = xp.where(p.fixed | p.free, 0.0, step)
    # A huge model has memory for fewer probes, and many channels over which their noise evens out.
    count = min(_PROBES, MOST_ENTRIES // max(x.size for x in jax.tree.leaves(joint)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, joint.size))
    probes = xp.clip(p.start[None, :] + signs * step[None, :], p.lower[None, :], p.upper[None, :])
    with _as_known(joint):
        parts = joint.parts(xp.concatenate([p.nominal[None], probes]))
    totals = xp.stack(parts[:2], 1)
    shifts = totals[1:] - totals[:1]
    if joint.yields.formulas:
        # A probe may stand on a bound where a formula has a pole, which no fit will reach.
        shifts = xp.where(xp.isfinite(shifts), shifts, 0.0)
    return xp.sqrt(xp.mean(shifts**2, axis=0))

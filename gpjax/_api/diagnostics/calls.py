"""What the diagnostics share: their checks, their mapping over a batch, and their failures."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, scalar
from gpjax._api.data import Data
from gpjax._api.edge import marked, without_gradient
from gpjax._api.parameters import Named
from gpjax._api.remarks import FittedAtBound, Idle, listed
from gpjax._diagnostics import fits
from gpjax._diagnostics.postfit import Errors
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import Failed, warn
from gpjax._numerics.arrays import AnyArray, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.status import Status, failure

T = TypeVar("T")

NO_FIT = "the fit did not converge"
_NO_DERIVATIVE = (
    "no derivative: this diagnostic has none; differentiate postfit, likelihood_interval or a limit"
)


def checked(
    model: Model, observed: Numbers | Data, s: ArrayLike | None
) -> tuple[Arguments, DataSets, AnyArray]:
    """The data, and the value at which s is held, which is NaN if it floats."""
    if s is None and isinstance(model, Model) and not model._has_signal:
        raise ValueError(
            "the model has no signal, so s cannot be fitted; only prefit, postfit and"
            " goodness_of_fit take it, with s=0"
        )
    arguments = Arguments(model, "profile", needs_signal=s is None)
    if observed is None:
        raise ValueError(
            "observed is None, and a fit needs counts; in a blind analysis fit the nominal"
            " background, with observed=model.background"
        )
    data = arguments.data(observed)
    if s is None:
        return arguments, data, np.array(np.nan)
    return arguments, data, held_strength(arguments, s)


def held_strength(arguments: Arguments, s: ArrayLike) -> Array:
    """One finite number, of either sign."""
    strength = scalar("s", s)
    arguments.bad = arguments.bad | not_finite("s", strength)
    arguments.s(abs(strength))
    return strength


def not_finite(name: str, x: Array) -> AnyArray:
    """Where a traced x is not finite. A known one raises."""
    return checks.failures(iter([checks.finite(name, x, per_channel=False)]))


def side_by_side(f: Callable[..., T], joint: Joint | None, *inputs: object) -> T:
    """`f(*inputs)`. A `vmap` runs as many points at once as suit the `joint`, or else one."""

    def at(point: tuple[object, ...]) -> tuple[None, T]:
        return None, f(*point)

    mapped = pointwise(at, None if joint is None else points_at_once(joint))
    return to_numpy_if_concrete(mapped(without_gradient(inputs, _NO_DERIVATIVE))[1])


def fit_status(arguments: Arguments, found: AnyArray) -> Array:
    return marked(marked(0, ~found, Status.NOT_CONVERGED), arguments.bad, Status.BAD_INPUT)


def not_converged(cause: str) -> Failed:
    return failure(Status.NOT_CONVERGED, cause)


def warn_of_fit(status: AnyArray, best: fits.Refit, found: Errors, named: Named) -> None:
    """Why a fit has failed, or else what has no error in it. A traced one gets no warning."""
    if checks.traced(status):
        return
    if status != Status.OK.value:
        warn(not_converged(_cause(best, found, named)))
        return
    if found.at_bound.any():
        warn(FittedAtBound(named.where(found.at_bound), bool(best.s_at_bound)))
    if found.idle.any():
        warn(Idle(named.where(found.idle)))


def _cause(best: fits.Refit, found: Errors, named: Named) -> str:
    if not best.feasible:
        return "the fit found no point at which every yield is positive"
    if found.flat.any():
        return (
            "the Hessian is singular, as the likelihood is flat in a direction that moves"
            f" {listed(named.where(found.flat))}; freeze or constrain one of these"
        )
    return "the Hessian is not positive definite" if best.converged else NO_FIT

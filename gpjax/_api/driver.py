"""Run a task by a method at every s and sigma, with wider tables if it needs them."""

import math
from functools import partial

import jax
import numpy as np

from gpjax._api.edge import without_gradient
from gpjax._inference.fallback import Task
from gpjax._inference.tasks import Grounds, Request, Result
from gpjax._methods.calculator import Calculator
from gpjax._methods.exact import Exact
from gpjax._methods.independent.sizing import widened
from gpjax._methods.method import Method
from gpjax._methods.profile.statistic import Profile
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.batching import map_points
from gpjax._numerics.status import Status


def solve(
    task: Task, model: Model, method: Method, request: Request, profile: Profile | None = None
) -> Result:
    """The result, with arrays [*s.shape, *sigmas.shape]. Only that statistic has a `profile`."""
    if reason := _no_derivative(model, method, request):
        given = model, request, profile
        model, request, profile = without_gradient(given, f"no useful derivative: {reason}")
    if profile is not None:
        return _at_all_points(task, model, (method._of_profile(profile),), request)
    result = _at_all_points(task, model, method._calculators(model, request.observed), request)
    while (status := checks.known(result.quality.status)) is not None:
        too_small = status == Status.TABLE_TOO_SMALL
        if not too_small.any() or (wider := widened(model, request.observed)) is None:
            break
        model, calculators = wider, method._calculators(wider, request.observed)
        again = _at_all_points(task, model, calculators, request)
        result = jax.tree.map(partial(namespace(result).where, too_small), again, result)
    return result


def _no_derivative(model: Model, method: Method, request: Request) -> str | None:
    """Why a derivative would mislead, if it would."""
    smooth = "Asymptotic" if model._shared or method.statistic == "profile" else "Saddlepoint"
    if isinstance(method, Toys):
        reason = "a count of toys is a step function"
    elif isinstance(method, Exact) and model._shared:
        reason = "Exact() sums over sampled outcomes where uncertainties are shared"
    elif isinstance(method, Exact) and request.sigmas is not None:
        reason = "the exact expected limit is a sawtooth, whose slope often points the wrong way"
    else:
        return None
    return f"{reason}; use method=gpjax.{smooth}()"


def _at_all_points(
    task: Task, model: Model, calculators: tuple[Calculator, ...], request: Request
) -> Result:
    together = calculators[0].together
    s_shape, sigma_shape = np.shape(request.s), np.shape(request.sigmas)
    strengths, wanted = math.prod(s_shape), math.prod(sigma_shape)
    # Each point has one s, and as many sigmas as the calculator takes. An empty array is given
    # one point all the same, which is left out below.
    groups = max(-(-wanted // together), 1)
    row, group = np.divmod(np.arange(max(strengths, 1) * groups), groups)
    places = np.minimum(group[:, None] * together + np.arange(together), max(wanted - 1, 0))
    s = None if request.s is None else _at_least_one(request.s)[row]
    sigmas = None if request.sigmas is None else _at_least_one(request.sigmas)[places]
    if request.observed is None:
        request = request._replace(observed=np.full(len(model.signal), np.nan))
    results = map_points(task.at, (calculators, request), (s, sigmas), len(row))

    def shaped(x: AnyArray) -> AnyArray:
        return x.reshape(max(strengths, 1), -1)[:strengths, :wanted].reshape(s_shape + sigma_shape)

    # What all points show together has no axis for them.
    grounds, quality = results.quality.grounds, results.quality._replace(grounds=None)
    values, quality = jax.tree.map(shaped, (results.values, quality))
    if grounds is not None:
        fitted = grounds.fitted.swapaxes(0, 1)
        grounds = Grounds(fitted.reshape(len(fitted), -1), grounds.several.any())
    return Result(values, quality._replace(grounds=grounds))


def _at_least_one(x: AnyArray) -> AnyArray:
    return x.ravel() if x.size else np.ones(1)

"""Run a task by a method at every s and sigma, with wider tables if it needs them."""

import math
from functools import partial

import jax
import numpy as np

from gpjax._api.edge import without_gradient
from gpjax._inference.fallback import Task
from gpjax._inference.tasks import Request, Result
from gpjax._methods.exact import Exact
from gpjax._methods.independent.sizing import widened
from gpjax._methods.method import Method
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.batching import map_points
from gpjax._numerics.status import Status


def solve(task: Task, model: Model, method: Method, request: Request) -> Result:
    """The result, with arrays shaped [*s.shape, *sigmas.shape]."""
    if reason := _no_derivative(model, method, request):
        model, request = without_gradient((model, request), f"no useful derivative: {reason}")
    result = _at_all_points(task, model, method, request)
    while (status := checks.known(result.quality.status)) is not None:
        too_small = status == Status.TABLE_TOO_SMALL
        if not too_small.any() or (wider := widened(model, request.observed)) is None:
            break
        model, again = wider, _at_all_points(task, wider, method, request)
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


def _at_all_points(task: Task, model: Model, method: Method, request: Request) -> Result:
    calculators = method._calculators(model, request.observed)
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

    return jax.tree.map(shaped, results)


def _at_least_one(x: AnyArray) -> AnyArray:
    return x.ravel() if x.size else np.ones(1)

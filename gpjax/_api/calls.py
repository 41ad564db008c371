"""The public functions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.driver import runner, solve
from gpjax._api.edge import Inputs, public, without_gradient
from gpjax._api.results import CLs, ExpectedLimit, Fit, Limit, Significance
from gpjax._inference import tasks as _tasks
from gpjax._likelihood import fit as _fit
from gpjax._likelihood import recursion
from gpjax._likelihood import rows as _likelihood
from gpjax._likelihood.layout import bucket
from gpjax._methods import Method
from gpjax._methods.exact import Exact
from gpjax._methods.independent import draws
from gpjax._methods.saddlepoint import Saddlepoint
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._numerics.status import Status

_EXACT = Exact()
_MAX_TRACED_DEGREE = 2048
_MAX_SAMPLE = 10**9


@public
def polynomial(n: Numbers, alpha: Numbers, beta: Numbers) -> Array:
    """The paper's pₙ(α, β), the mean of (α + βz)ⁿ for z ~ N(0, 1). The arguments broadcast.

    It overflows at large n, unlike `log_likelihood`. A traced n may be 2,048 at most.

    >>> print(gpjax.polynomial([0, 1, 2, 3], 2.0, 1.0))
    [ 1.  2.  5. 14.]
    """
    given = {
        name: checks.array(name, x) for name, x in {"n": n, "alpha": alpha, "beta": beta}.items()
    }
    checks.broadcast_shape({name: x.shape for name, x in given.items()})
    degrees = checks.known(given["n"])
    most = _MAX_TRACED_DEGREE if degrees is None else checks.MAX_EXPECTED
    bad = checks.failures(checks.polynomial_faults(**given, most=most))
    steps = _MAX_TRACED_DEGREE if degrees is None else bucket(degrees.max(initial=0))
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in given.values()))
    return jnp.where(bad, jnp.nan, recursion.polynomial(*arrays, steps=steps))


def _rows(
    function: Callable[..., Array], model: Model, observed: Any, s: Any
) -> tuple[Inputs, Any, Any]:
    """Apply a likelihood function to `observed` and `s`, broadcast into rows."""
    inputs = Inputs(model)
    shapes = {
        "observed's leading axes": inputs.counts(observed).shape[:-1],
        "s": checks.array("s", s).shape,
    }
    shape = checks.broadcast_shape(shapes)
    counts, s = inputs.observed(observed, batch=True), inputs.s(s)
    xp: Any = jnp if checks.traced(counts) or checks.traced(s) else np
    rows = xp.broadcast_to(counts, (*shape, inputs.size)).reshape(-1, inputs.size)
    s = xp.broadcast_to(s, shape).ravel() if s.ndim else s

    def status(values: Any) -> Any:
        xp: Any = jnp if checks.traced(values) else np
        outgrown = xp.isnan(values).reshape(shape) | inputs.beyond_max_count(counts)
        return xp.where(outgrown, Status.TABLE_TOO_SMALL.value, Status.OK.value)

    layout = inputs.likelihood_layout()
    values = inputs.growing(
        lambda t: function(inputs.channels, rows, s, t.width), layout, status, rows=1
    )
    return inputs, status(values), values.reshape(shape)


@public
def log_likelihood(model: Model, observed: Numbers, s: Numbers) -> Array:
    """log Πᵢ P(nᵢ | s). `observed` is [..., channels], and `s` broadcasts against the "...".

    >>> print(f"{gpjax.log_likelihood(gpjax.Model(1, 100, 15), 100, s=0):.4f}")
    -3.8125
    """
    inputs, status, values = _rows(_likelihood.log_likelihood, model, observed, s)
    return inputs.report(status, values)[1]


@public
def neg2logq(model: Model, observed: Numbers, s: Numbers) -> Array:
    """-2 log Q, with Q = L(s) / L(0). Shapes are as for `log_likelihood`.

    >>> print(gpjax.neg2logq(gpjax.Model(1, 3), [[0], [3]], s=3).round(3))
    [6.    1.841]
    """
    inputs, status, values = _rows(_likelihood.neg2logq, model, observed, s)
    return inputs.report(status, values)[1]


@public
def sample(model: Model, s: ArrayLike, key: Any, n: int) -> Array:
    """`n` toy experiments at one `s`, as int32 counts [n, channels]. `key` may be an integer seed.

    Integers have no NaN, so every count is -1 if traced input is bad or outgrows the tables.

    >>> gpjax.sample(gpjax.Model([1, 2], 3), s=1, key=0, n=1000).shape
    (1000, 2)
    """
    inputs = Inputs(model)
    strength = inputs.s(s)
    if strength.ndim:
        raise ValueError(
            f"s has shape {strength.shape}; give one number, and use jax.vmap for several"
        )
    checks.check_key(key)
    n = checks.whole_number("n", n, 0, _MAX_SAMPLE // inputs.size)
    seed, seen = draws.seed_from(key), checks.known(strength)
    counts, status = inputs.growing(
        lambda layout: draws.sample(inputs.channels, strength, seed, layout, n),
        inputs.layout(0.0 if seen is None else float(seen)),
        lambda out: out[1],
    )
    return jnp.where(inputs.report(status)[0] == Status.OK, counts, -1)


def _fitted(function: Any, inputs: Inputs, counts: Any, optimizer: Any) -> tuple[Any, Any]:
    values, status = inputs.growing(
        lambda layout: runner.get()(
            function, {"width": layout.width, "optimizer": optimizer}, inputs.channels, counts
        ),
        inputs.likelihood_layout(),
        lambda out: out[1],
        rows=1,
    )
    xp: Any = jnp if checks.traced(status) or checks.traced(values) else np
    return xp.asarray(values), xp.where(
        inputs.beyond_max_count(counts), Status.TABLE_TOO_SMALL.value, status
    )


@public
def fit(model: Model, observed: Numbers, *, optimizer: Any = None) -> Fit:
    """Minimise -2 log Q over s ≥ 0, by Newton steps or by an optax `optimizer`.

    The optimizer sees s in units of its own error, so a learning rate near 0.1 suits any model.

    >>> gpjax.fit(gpjax.Model(1, 5.5), 11)
    Fit(value=5.5, lower=2.50799, upper=9.158, neg2logq=-4.24924, status=OK)
    """
    inputs = Inputs(model)
    if optimizer is not None:
        import optax  # Slow to import, and only needed here.

        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"optimizer is {optimizer!r:.80}; give one such as optax.lbfgs(), or None"
            )
    values, status = _fitted(_fit.fit, inputs, inputs.observed(observed), optimizer)
    status, value, lower, upper, least = inputs.report(status, *values)
    return Fit(value, lower, upper, least, status)


def _smooth_only(point: _tasks.Point, method: Method, expected: bool = False) -> _tasks.Point:
    """Refuse the derivatives that would mislead."""
    if isinstance(method, Toys):
        reason = "a count of toys is a step function"
    elif isinstance(method, Exact) and expected:
        reason = "the exact expected limit is a sawtooth, whose slope often points the wrong way"
    else:
        return point
    return without_gradient(
        point, f"no useful derivative: {reason}; use method=gpjax.Saddlepoint()"
    )


def _error(method: Method, error: Any) -> Any:
    return None if isinstance(method, Saddlepoint) else error


@public
def cls(model: Model, observed: Numbers, s: Numbers, *, method: Method = _EXACT) -> CLs:
    """CLs = P(Q ≤ observed Q | s) / P(Q ≤ observed Q | 0), shaped like `s`.

    >>> gpjax.cls(gpjax.Model(1, 3), 3, s=3)
    CLs(value=0.233616, clsb=0.151204, clb=0.647232, status=OK)
    """
    inputs = Inputs(model)
    point = _tasks.Point(inputs.channels, inputs.observed(observed), inputs.s(s))
    values, (error, status) = solve(_tasks.cls, inputs, method, _smooth_only(point, method))
    status, value, clsb, clb, error = inputs.report(status, *values, _error(method, error))
    return CLs(value, clsb, clb, error, status)


@public
def significance(
    model: Model, observed: Numbers, s: Numbers, *, method: Method = _EXACT
) -> Significance:
    """The discovery p-value P(Q ≥ observed Q | 0). Choose `s`, which fixes Q, beforehand.

    >>> gpjax.significance(gpjax.Model(1, 5.5), 11, s=5)
    Significance(p=0.0252513, z=1.95568, status=OK)
    """
    inputs = Inputs(model)
    point = _tasks.Point(inputs.channels, inputs.observed(observed), inputs.s(s, positive=True))
    values, (error, status) = solve(
        _tasks.significance, inputs, method, _smooth_only(point, method)
    )
    status, p, z, error = inputs.report(status, *values, _error(method, error))
    return Significance(p, z, error, status)


@public
def upper_limit(
    model: Model, observed: Numbers, *, cl: ArrayLike = 0.95, method: Method = _EXACT
) -> Limit:
    """The s at which CLs falls to 1 - `cl`, in the units that the model's `signal` gives s.

    >>> gpjax.upper_limit(gpjax.Model(1, 5.5), 6)
    Limit(value=7.0135, cl=0.95, best_fit=0.5, status=OK)
    """
    inputs = Inputs(model)
    counts, level = inputs.observed(observed), inputs.cl(cl)
    inputs.layout()  # Refuses a model that is too large before the fit is compiled.
    best, fit_status = _fitted(_fit.best_fit, inputs, counts, None)
    point = _tasks.Point(inputs.channels, counts, best, level)
    values, (error, status) = solve(_tasks.limit, inputs, method, _smooth_only(point, method))
    xp: Any = jnp if checks.traced(status) or checks.traced(fit_status) else np
    status = xp.where(fit_status == Status.OK.value, status, fit_status)
    status, value, error, best = inputs.report(status, values[0], _error(method, error), best)
    return Limit(value, error, inputs.as_given(cl), best, status)


@public
def expected_limit(
    model: Model,
    *,
    cl: ArrayLike = 0.95,
    sigmas: Numbers = (-2, -1, 0, 1, 2),
    method: Method = _EXACT,
) -> ExpectedLimit:
    """The limits for outcomes `sigmas` standard deviations into the background's distribution.

    >>> print(gpjax.expected_limit(gpjax.Model(1, 5.5)).value.round(2))
    [ 3.42  4.53  6.08  9.16 12.73]
    """
    inputs = Inputs(model)
    level, k = inputs.cl(cl), inputs.sigmas(sigmas)
    point = _tasks.Point(inputs.channels, np.zeros(inputs.size), cl=level, sigma=k)
    point = _smooth_only(point, method, expected=True)
    values, (error, status) = solve(_tasks.limit, inputs, method, point, over="sigma")
    status, value, error = inputs.report(
        status, _ascending(values[0], status, k), _error(method, error)
    )
    return ExpectedLimit(value, error, inputs.as_given(cl), inputs.as_given(sigmas), status)


def _ascending(value: Any, status: Any, sigmas: Any) -> Any:
    """Lift each limit to those below it. Searches on one outcome can end on different crossings."""
    xp: Any = jnp if any(map(checks.traced, (value, status, sigmas))) else np
    lower = (sigmas.ravel() < sigmas[..., None]) & (status.ravel() == Status.OK.value)
    floor = xp.max(xp.where(lower, value.ravel(), 0.0), axis=-1, initial=0.0)
    return xp.where(floor > value, floor, value)

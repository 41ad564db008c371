"""The public calls that need only the likelihood: its values, its fit, and samples of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, real, scalar
from gpjax._api.at_bounds import warn_of_fits_at
from gpjax._api.data import Data
from gpjax._api.edge import marked, nan_where, public, reported
from gpjax._api.results import Fit
from gpjax._likelihood import recursion, rows, tables
from gpjax._likelihood.fit import fit as fit_channels
from gpjax._likelihood.groups import Focus
from gpjax._likelihood.interval import FitInterval
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._likelihood.layout import TOO_WIDE, Layout
from gpjax._methods import shared
from gpjax._methods.independent import draws, sizing
from gpjax._methods.profile import interval as profiled
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._numerics.arrays import namespace, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.random import seed_from
from gpjax._numerics.status import Status

if TYPE_CHECKING:
    import optax

# Higher degrees take too many steps. A traced degree takes the most steps, whatever its value.
_MAX_DEGREE, _MAX_TRACED_DEGREE = 5 * 10**6, 2048
# 4 GB of counts.
_MAX_SAMPLE = 10**9
# Past this many expected events, a long-tailed prior's draws may overflow 32 bits.
_MOST_IN_INT32 = 2e7


@public
def polynomial(n: Numbers, alpha: Numbers, beta: Numbers) -> Array:
    """pₙ(α, β) of arXiv:hep-ex/0305034, the mean of (α + βz)ⁿ for z ~ N(0, 1).

    It overflows at large n, unlike `log_likelihood`.

    Arguments:
        n: Whole degrees. A traced one may be 2,048 at most.
        alpha: The mean of α + βz.
        beta: Its standard deviation.

    Returns:
        The values, in the shape that the arguments broadcast to.

    >>> print(gpjax.polynomial([0, 1, 2, 3], 2.0, 1.0))
    [ 1.  2.  5. 14.]
    """
    given = {"n": real("n", n), "alpha": real("alpha", alpha), "beta": real("beta", beta)}
    checks.broadcast_shape({name: x.shape for name, x in given.items()})
    degrees = checks.known(given["n"])
    most = _MAX_TRACED_DEGREE if degrees is None else _MAX_DEGREE
    bad = checks.failures(checks.polynomial_faults(**given, most=most))
    steps = most if degrees is None else 1 << int(degrees.max(initial=64)).bit_length()
    return nan_where(bad, recursion.polynomial(*given.values(), steps=steps))


def _in_rows(
    model: Model,
    observed: Numbers,
    s: Numbers,
    independent: Callable[..., Array],
    joint: Callable[..., Array],
    is_ratio: bool,
) -> tuple[Array, Array]:
    """A likelihood function of `observed` and `s`, broadcast into rows, and the status."""
    arguments = Arguments(model)
    shapes = {"observed's leading axes": np.shape(observed)[:-1], "s": real("s", s).shape}
    checks.broadcast_shape(shapes)
    observed = arguments.observed(observed, batch=True, keep_impossible=not is_ratio)
    s = arguments.s(s)
    shape, xp = np.broadcast_shapes(observed.shape[:-1], s.shape), namespace(observed, s)
    counts = xp.broadcast_to(observed, (*shape, observed.shape[-1])).reshape(-1, observed.shape[-1])
    strengths = xp.broadcast_to(s, shape).ravel()
    if not len(counts):
        values = xp.zeros(0)
    elif model._shared:
        values = joint(model._joint(), counts, strengths)
    else:
        layout = sizing.likelihood_layout(model, observed)
        values = independent(model._channels(), counts, strengths if s.ndim else s, layout=layout)
    values = to_numpy_if_concrete(values).reshape(shape)
    status = marked(0, (values != values) | arguments.past_max_count(observed), _failure(model))
    return values, marked(status, arguments.bad, Status.BAD_INPUT)


def _failure(model: Model) -> Status:
    return Status.NOT_CONVERGED if model._shared else Status.TABLE_TOO_SMALL


@public
def log_likelihood(model: Model, observed: Numbers, s: Numbers) -> Array:
    """log P(n | s), with the uncertainties integrated out.

    Arguments:
        model: The signal and the background.
        observed: Counts [..., channels].
        s: Signal strengths, which broadcast against the "...".

    Returns:
        The logarithms, in that broadcast shape.

    >>> print(f"{gpjax.log_likelihood(gpjax.Model(1, 100, 15), 100, s=0):.4f}")
    -3.8125
    """
    values, status = _in_rows(model, observed, s, rows.log_likelihood, shared.log_likelihood, False)
    return reported(status, values)


@public
def neg2logq(model: Model, observed: Numbers, s: Numbers) -> Array:
    """-2 log Q, where Q = L(s) / L(0) is the marginal likelihood ratio.

    Arguments:
        model: The signal and the background.
        observed: Counts [..., channels].
        s: Signal strengths, which broadcast against the "...".

    Returns:
        The values, in that broadcast shape.

    >>> print(gpjax.neg2logq(gpjax.Model(1, 3), [[0], [3]], s=3).round(3))
    [6.    1.841]
    """
    values, status = _in_rows(model, observed, s, rows.neg2logq, shared.neg2logq, True)
    return reported(status, values)


@public
def sample(model: Model, s: ArrayLike, key: ArrayLike, n: int) -> Array:
    """Toy experiments, each with its own nuisances drawn from their priors.

    Arguments:
        model: The signal and the background.
        s: One signal strength.
        key: A JAX key, or an integer seed.
        n: How many toys to draw.

    Returns:
        Integer counts [n, channels]. Integers have no NaN, so every count is -1 if traced input
        is bad or passes `max_count`.

    >>> gpjax.sample(gpjax.Model([1, 2], 3), s=1, key=0, n=1000).shape
    (1000, 2)
    """
    arguments = Arguments(model)
    strength = arguments.s(scalar("s", s))
    checks.check_key(key)
    n = checks.whole_number("n", n, 0, _MAX_SAMPLE // len(model.signal))
    mean = strength * model.signal + model.background
    if model._shared:
        counts = shared.sample(model._joint(), strength, seed_from(key), n=n)
    else:
        channels = model._channels()
        layout = Layout.of(len(mean), TOO_WIDE, channels.convolved)
        focus = Focus(mean // 1, mean, channels.variance(strength) ** 0.5)
        background = tables.background(channels, focus.anchor, layout)
        found = tables.tabulate(channels, background, strength, focus, layout)
        counts = draws.sample(found, seed_from(key), n=n)
    counts, seen = to_numpy_if_concrete(counts), checks.known(mean)
    dtype = jnp.int64 if seen is not None and seen.max() > _MOST_IN_INT32 else jnp.int32
    most = min(model.max_count or np.inf, jnp.iinfo(dtype).max)
    status = marked(0, ~(counts <= most).all(), Status.TABLE_TOO_SMALL)
    status = marked(status, arguments.bad, Status.BAD_INPUT)
    reported(status, None)
    return namespace(counts, status).where(status == 0, counts, -1).astype(dtype)


@public
def fit(
    model: Model,
    observed: Numbers | Data,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    statistic: str = "marginal",
    parameter: str | None = None,
) -> Fit:
    """Minimise -2 log Q over s ≥ 0, where Q = L(s) / L(0).

    Arguments:
        model: The signal and the background.
        observed: The count in each channel.
        optimizer: An optax optimizer to take the steps, for independent channels. It sees s in
            units of its own error, so a learning rate near 0.1 suits any model. Each new one is
            compiled anew.
        statistic: "marginal" integrates the nuisances out, and "profile" fits them too.
        parameter: As for `cls`.

    Returns:
        A `Fit`: the best s, and the interval in which -2 log Q rises by 1.

    >>> gpjax.fit(gpjax.Model(1, 5.5), 11)
    Fit(value=5.5, lower=2.50799, upper=9.158, neg2logq=-4.24924, status=OK)
    """
    checks.one_of("statistic", statistic, ("marginal", "profile"))
    arguments = Arguments(model, statistic)
    observed = arguments.observed(observed, whole=statistic != "profile")
    _check_optimizer(optimizer, model._shared or statistic == "profile")
    if (profile := arguments.profile(parameter)) is not None:
        found = _with_nuisances(profiled.fit, (profile, observed), points_at_once(profile.joint))
    elif model._shared:
        found = _with_nuisances(shared.fit, (model._joint(), observed), None)
    else:
        layout = sizing.likelihood_layout(model, observed)
        found = fit_channels(model._channels(), observed, layout=layout, optimizer=optimizer)
    *values, status = to_numpy_if_concrete(found)
    status = marked(status, arguments.past_max_count(observed), Status.TABLE_TOO_SMALL)
    status = marked(status, arguments.bad, Status.BAD_INPUT)
    if profile is not None:
        warn_of_fits_at(model, profile, observed, (values[1], values[2]), status)
    value, lower, upper, least = reported(status, values)
    return Fit(value, lower, upper, least, status)


def _with_nuisances(
    fit: Callable[..., FitInterval], given: tuple[Any, Array], batch: int | None
) -> FitInterval:
    """`fit(*given)`, which a caller's `vmap` runs for `batch` points at a time."""

    def values_and_status(given: tuple[Any, Array]) -> tuple[list[Array], Array]:
        *values, status = fit(*given)
        return values, status

    values, status = pointwise(values_and_status, batch)(given)
    return FitInterval._make([*values, status])


def _check_optimizer(optimizer: object, joint: bool) -> None:
    if optimizer is None:
        return
    import optax  # Slow to import, and only needed here.

    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer is {optimizer!r:.80}; give one such as optax.lbfgs(), or None")
    if joint:
        raise ValueError(
            "an optimizer serves only the marginal fit of independent channels; leave it out"
        )

"""The interval about a best fit in which -2 log L rises by one."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from gpjax._numerics.roots import implicit, newton, with_slope
from gpjax._numerics.status import Status

T = TypeVar("T")

# On -2 log L. Less would cost steps, and the last one takes the ends far closer anyway.
_TOLERANCE = 1e-6


class FitInterval(NamedTuple):
    """The best fit of s, the ends of its interval, and -2 log Q at the best fit."""

    value: Array
    lower: Array
    upper: Array
    neg2logq: Array
    status: Array


def interval(
    nll: Callable[[Array, T], Array], given: T, best: Array, resolution: Array
) -> FitInterval:
    """The interval of `nll(s, given)`, which is -2 log L and least at `best`, cut at s = 0.

    The ends have derivatives in the pytree `given` and in `best`.
    """

    def rise(s: Array, at: tuple[T, Array]) -> Array:
        given, least = at
        return nll(s, given) - least - 1

    at_zero, least = lax.map(lambda s: nll(s, given), jnp.stack([jnp.zeros(()), best]))
    fixed, centre, unit = lax.stop_gradient(((given, least), best, resolution))
    reaches_zero = ~(at_zero - least > 1)

    def end(side: Array) -> tuple[Array, Array]:
        # Searching in log s keeps the lower end above zero.
        skip, scale = (side < 0) & reaches_zero, centre + (side > 0) * unit

        def f(t: Array) -> Array:
            s = scale * jnp.exp(t)
            s = jnp.where(side * (s - centre) < 0, centre, s)
            return jnp.where(skip, 0.0, side * rise(s, fixed))

        stride = unit / (centre + unit)
        t, found = newton(with_slope(f), jnp.minimum(side, 0) * stride, stride, _TOLERANCE)
        s = jnp.where(skip, 0.0, scale * jnp.exp(t))
        return implicit(lambda s, at: jnp.where(s > 0, rise(s, at), s), s, (given, least)), found

    (lower, upper), found = lax.map(end, jnp.array([-1.0, 1.0]))
    status = jnp.where(jnp.all(found), Status.OK, Status.NOT_CONVERGED)
    return FitInterval(best, lower, upper, least - at_zero, status)

"""Roots of rising functions, and their derivatives by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._numerics.arrays import namespace
from gpjax._numerics.batching import ActiveLeaves
from gpjax._numerics.settings import own_settings

T = TypeVar("T")

# Bisection closes any bracket of floats in a third as many.
MAX_STEPS = 200


class Bracket(NamedTuple):
    """What is known of a root: it lies in (low, high), and no step may exceed `stride`."""

    low: Array
    high: Array
    stride: Array
    residual: Array  # the smallest |value| so far

    @classmethod
    def open(cls, stride: Array | float) -> "Bracket":
        infinity = jnp.float64(jnp.inf)
        return cls(-infinity, infinity, jnp.float64(stride), infinity)

    def advance(self, x: Array, value: Array, slope: Array) -> tuple[Array, "Bracket"]:
        """Take Newton's step from `x` where it is safe; otherwise widen or bisect.

        A step that cut the residual by less than 30% counts as stalled.
        """
        xp = namespace(self, x, value, slope)
        below = value < 0
        low, high = xp.where(below, x, self.low), xp.where(below, self.high, x)
        length = abs(value) / slope
        length = xp.where((length >= 0) & (length < self.stride), length, self.stride)
        target = x + xp.where(below, length, -length)
        stalled = ~(abs(value) < 0.7 * self.residual) | (target < low) | (target > high)
        target = xp.where(stalled & (high - low < xp.inf), (low + high) / 2, target)
        return target, Bracket(low, high, 2 * self.stride, xp.fmin(abs(value), self.residual))


def newton(
    f: Callable[[Array], tuple[Array, Array]], start: Array, stride: Array | float, tolerance: float
) -> tuple[Array, Array]:
    """Return x with |f(x)| under `tolerance`, and whether it was found. `f` gives (value, slope).

    The last Newton step is taken as well, so x is usually far better than `tolerance`.
    """

    def step(state: tuple[Array, Bracket, int]) -> tuple[Array, Bracket, int]:
        x, bracket, count = state
        value, slope = f(x)
        target, bracket = bracket.advance(x, value, slope)
        return target, bracket, count + 1

    def go_on(state: tuple[Array, Bracket, int]) -> Array:
        return ~(state[1].residual < tolerance) & (state[2] < MAX_STEPS)

    x, bracket, _ = lax.while_loop(go_on, step, (jnp.float64(start), Bracket.open(stride), 0))
    return x, bracket.residual < tolerance


def with_slope(f: Callable[[Array], T]) -> Callable[[Array], tuple[T, T]]:
    """`f` as `newton` wants it, with the slope from forward-mode autodiff."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(residual: Callable[[Array, T], Array], root: Array, parameters: T) -> Array:
    """Return `root`, with the derivatives that residual(root, parameters) = 0 implies.

    Unlike `lax.custom_root`, this traces `residual` only if a derivative is asked for.
    """
    return root


@own_settings()
def _implicit_jvp(
    residual: Callable[[Array, T], Array], primals: tuple[Array, T], tangents: tuple[Array, T]
) -> tuple[Array, Array]:
    root, active = implicit(residual, *primals), ActiveLeaves(tangents[1])
    # One reverse pass gives the slope in the root and in every parameter.
    slope, gradient = jax.grad(lambda x, part: residual(x, active.put(part, primals[1])), (0, 1))(
        root, active.get(primals[1])
    )
    return root, -active.change(gradient) / slope


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)

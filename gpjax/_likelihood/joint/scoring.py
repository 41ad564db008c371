"""Fisher's scoring, for many data sets that are drawn about one point of one model.

Their Hessians are all near the one expected there. With its inverse in place of each one's own, a
step needs a gradient and a matrix product, where Newton's needs a Jacobian and a factorisation.
It takes more steps, and knows nothing of kinks, or of bounds on θ. The fits that it does not
settle are left to Newton's steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.data import asimov
from gpjax._likelihood.joint.joint import Joint, Place
from gpjax._likelihood.joint.newton import Minimum, Problem
from gpjax._likelihood.joint.objective import LEAST_RATE, constraints, expand, nll
from gpjax._numerics.arrays import dot
from gpjax._numerics.folds import total

# With fewer channels or shared parameters than this, Newton's system is so small that his steps
# are the quicker. With more parameters than the most, the dense inverse costs more than it saves.
_LEAST_SIZE, _MOST_PARAMETERS = 16, 1024
# The steps stop once only one in so many fits is still on its way, or after the most. More steps
# cost the whole batch; fewer leave more fits to Newton's.
_STRAGGLERS, _MOST_STEPS = 64, 24


class _Scoring(NamedTuple):
    """The point `x` to try next. The last step was `change`, from a `slope`, to `target`."""

    x: Array
    target: Array
    change: Array
    slope: Array
    ratio: Array
    distance: Array


class Expectation(NamedTuple):
    """The inverse of the Fisher information [1 + N, 1 + N], and the tested parameter's `place`."""

    inverse: Array
    place: Place


def pays(joint: Joint) -> bool:
    """Whether scoring is quicker than Newton's steps for this model."""
    large = min(len(joint.signal), joint.shared) > _LEAST_SIZE
    return large and joint.size <= _MOST_PARAMETERS and not joint.curved


def expectation(joint: Joint, x: Array, place: Place) -> Expectation:
    """For toys that are drawn about x [1 + N]."""
    expected = asimov(joint, x)
    rates = expected.counts[:, None] + LEAST_RATE
    data = jax.tree.map(lambda y: y[:, None], expected)._replace(counts=rates)
    pinned = joint.fixed[:, None]
    at, _ = newton.damped(expand(joint, data, x[:, None], jnp.ones_like(rates)), rates, pinned)

    def column(gradient: Array) -> Array:
        return newton.solve_step(at, rates, pinned, gradient[:, None], 0 * rates)[0][:, 0]

    return Expectation(-jax.vmap(column)(jnp.eye(len(x))), place)


def minimise(joint: Joint, problem: Problem, start: Array, expected: Expectation) -> Minimum:
    """Fits from `start` [1 + N, B], whose Hessians are near the `expected` one."""
    ((counts, auxiliary), lower, upper, tolerance), (inverse, place) = problem, expected
    assert auxiliary is not None
    # These steps converge less sharply than Newton's.
    tolerance, low, high = tolerance / 3, lower[place], upper[place]

    def gradient(x: Array) -> tuple[Array, Array]:
        rates, pull_back = jax.vjp(joint.totals, x)
        ratio = counts / (rates + LEAST_RATE)
        slope = jnp.pad(constraints(joint.parameters, x[1:], auxiliary)[1], ((1, 0), (0, 0)))
        # Beside the kink at a yield of zero there is no gradient to follow.
        return pull_back(jnp.where(rates < 0, jnp.nan, 1 - ratio))[0] + slope, ratio

    def advance(state: tuple[_Scoring, int]) -> tuple[_Scoring, int]:
        last, steps = state
        slope, ratio = gradient(last.x)
        change = -dot(inverse, slope)
        # The tested parameter stops at its bounds, and the others make the best of that.
        s = jnp.clip(last.x[place] + change[place], low, high)
        reaction = (s - last.x[place] - change[place]) / inverse[place, place]
        change, slope = change + inverse[:, place, None] * reaction, slope.at[place].add(-reaction)
        # Anderson's acceleration: the mixture of the last two steps whose next step is shortest.
        turn = change - last.change
        mixing = total(turn * slope) / total(turn * (slope - last.slope))
        mixing = jnp.where((steps > 0) & (abs(mixing) < jnp.inf), mixing, 0.0)
        target = (last.x + change).at[place].set(s)
        x = target - mixing * (target - last.target)
        x = x.at[place].set(jnp.clip(x[place], low, high))
        distance = -total(slope * change)
        new = _Scoring(x, target, change, slope, ratio, distance)
        # A fit that has ended stays, so that it does not depend on the others in its batch.
        return newton.choose(last.distance >= tolerance, new, last), steps + 1

    def go_on(state: tuple[_Scoring, int]) -> Array:
        running = state[0].distance >= tolerance
        return (_STRAGGLERS * jnp.sum(running) > len(running)) & (state[1] < _MOST_STEPS)

    first = _Scoring(start, start, start, start, jnp.ones_like(counts), tolerance + jnp.inf)
    (_, x, _, _, ratio, distance), _ = lax.while_loop(go_on, advance, (first, 0))
    ambiguous = jnp.zeros((joint.shared, len(distance)), bool)
    if joint.yields.has_even_part or joint.hinges.any():
        ambiguous = expand(joint, problem.data, x, ratio).ambiguous
    inside = jnp.all((x >= lower) & (x <= upper), axis=0)
    return Minimum(
        x, ratio, nll(joint, problem.data, x), (distance < tolerance) & inside, ambiguous
    )

"""Fisher's scoring, for many data sets that are drawn about one point of one model.

Their Hessians are all near the one expected there. With its inverse in place of each one's own, a
step needs a gradient and a matrix product, where Newton's needs a Jacobian and a factorisation.
It takes more steps, and knows nothing of kinks, or of bounds on θ. The fits that it does not
settle are left to Newton's steps.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.fit import bounds
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Minimum, Problem
from gpjax._likelihood.joint.objective import LEAST_RATE, Data, constraints, expand
from gpjax._numerics.arrays import dot
from gpjax._numerics.folds import total

# With fewer channels or shared parameters than this, Newton's system is so small that his steps
# are the quicker. With more parameters than the most, the dense inverse costs more than it saves.
_LEAST_SIZE, _MOST_PARAMETERS = 16, 1024
# The steps stop once only one in so many fits is still on its way, or after the most. A fit that
# is left costs about as much as this many more steps.
_STRAGGLERS, _MOST_STEPS = 64, 30


def pays(joint: Joint) -> bool:
    """Whether scoring is quicker than Newton's steps for this model."""
    return min(len(joint.signal), joint.shared) > _LEAST_SIZE and joint.size <= _MOST_PARAMETERS


def covariance(joint: Joint, x: Array) -> Array:
    """The inverse of the Fisher information at x = (s, θ): [1 + N, 1 + N]."""
    rates = joint.rates(x[0], x[1:])[:, None] + LEAST_RATE
    data = Data(rates, joint.parameters.asimov(x[1:])[:, None])
    at = expand(joint, data, x[:, None], jnp.ones_like(rates))
    lower, upper = bounds(joint, jnp.zeros(1), jnp.ones(1))

    def column(gradient: Array) -> Array:
        return newton.solve_step(at, rates, lower == upper, gradient[:, None], 0 * rates)[0][:, 0]

    return -jax.vmap(column)(jnp.eye(len(x)))


def minimise(joint: Joint, problem: Problem, start: Array, inverse: Array) -> Minimum:
    """Fits from `start` [1 + N, B], with the `covariance` near their minima."""
    (counts, auxiliary), lower, upper, tolerance = problem
    assert auxiliary is not None

    def gradient(x: Array) -> tuple[Array, Array]:
        totals, pull_back = jax.vjp(lambda y: joint.parts(y[1:].T).total(y[:1].T).T, x)
        ratio = counts / (totals + LEAST_RATE)
        slope = jnp.pad(constraints(joint.parameters, x[1:], auxiliary)[1], ((1, 0), (0, 0)))
        # Beside the kink at a yield of zero there is no gradient to follow.
        return pull_back(jnp.where(totals < 0, jnp.nan, 1 - ratio))[0] + slope, ratio

    def advance(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, _, distance, steps = state
        slope, ratio = gradient(x)
        change = -dot(inverse, slope)
        # Where s would pass a bound it stops there, and θ makes the best of that.
        s = jnp.clip(x[0] + change[0], lower[0], upper[0])
        change += inverse[:, :1] / inverse[0, 0] * (s - x[0] - change[0])
        # A fit that has ended stays, so that it does not depend on the others in its batch.
        running = distance >= tolerance
        new = (x + change).at[0].set(s), ratio, -total(slope * change)
        return *newton.choose(running, new, state[:3]), steps + 1

    def go_on(state: tuple[Array, Array, Array, int]) -> Array:
        running = state[2] >= tolerance
        return (_STRAGGLERS * jnp.sum(running) > len(running)) & (state[3] < _MOST_STEPS)

    first = jnp.clip(start, lower, upper), jnp.ones_like(counts), tolerance + jnp.inf, 0
    x, ratio, distance, _ = lax.while_loop(go_on, advance, first)
    at = expand(joint, problem.data, x, ratio)
    inside = jnp.all((x >= lower) & (x <= upper), axis=0)
    return Minimum(x, ratio, at.nll, (distance < tolerance) & inside, at.ambiguous)

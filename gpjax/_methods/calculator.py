"""What the limit search asks of a method: a calculator, which gives tail probabilities."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._numerics.arrays import AnyArray, stop_gradient
from gpjax._numerics.status import Status

# A tail with fewer toys than this has no meaningful standard deviation.
FEWEST_TOYS = 5
# The relative errors past which `Exact`'s answer is of no use.
WORST_PROBABILITY, WORST_LIMIT = 0.1, 0.03


class Thresholds(NamedTuple):
    """Where the statistic's distribution is cut.

    If `expected`, it is at the outcomes `sigmas` standard deviations into the background's
    distribution. Otherwise every cut is at the observed outcome.
    """

    expected: Any  # a boolean scalar, so that a limit and its band share compiled code
    sigmas: AnyArray  # [Calculator.together]


class Tails(NamedTuple):
    """A calculator's answer at one s. Each field has an entry for each threshold."""

    log_clsb: Array
    log_clb: Array
    error: Array  # on CLs, relative
    tail_error: Array  # on the worse of the two tails, relative
    noise: Array  # the change in log CLs that is not worth resolving by a search
    secant_tolerance: Array  # the change in log CLs over which no jump matters to a secant
    cls_per_toy: Array  # the CLs that one toy stands for
    gap: Array  # log Q of the outcome nearest to a tie, if known; it locates a jump of CLs
    lost: Array  # the part of `error` that comes from toys whose fits failed
    status: Array

    @classmethod
    def of(
        cls,
        log_clb: Array,
        log_clsb: Array,
        *,
        error: Array | float = 0.0,
        tail_error: Array | float = 0.0,
        noise: Array | float = 0.0,
        secant_tolerance: Array | float = 0.0,
        cls_per_toy: Array | float = 0.0,
        gap: Array | float = jnp.inf,
        lost: Array | float = 0.0,
        status: Array | Status = Status.OK,
    ) -> "Tails":
        """Tails whose fields all have the shape of `log_clb`."""
        fields = log_clsb, log_clb, error, tail_error, noise, secant_tolerance, cls_per_toy, gap
        shape = jnp.shape(log_clb)
        floats = (jnp.full(shape, field, jnp.float64) for field in (*fields, lost))
        return cls._make([*floats, jnp.full(shape, status, jnp.int64)])


class Estimate(NamedTuple):
    """The best fit of s ≥ 0, and roughly its error. A limit search starts from the two."""

    value: Array
    resolution: Array
    status: Array | np.int64
    ceiling: Array | np.float64 = np.float64(np.inf)  # an s that the limit is unlikely to pass


class PValue(NamedTuple):
    """The background's probability of an outcome at least as signal-like as the observed."""

    log_p: Array
    error: Array  # relative
    status: Array
    lost: Array | float = 0.0  # as in `Tails`
    fitted: Array | None = None  # as `Calculator.fitted` gives


class Survey(NamedTuple):
    """Where each threshold's last crossing is, and whether any has `several`."""

    guess: Array
    bracket: tuple[Array, Array] | None
    several: Array


class Calculator:
    """One method applied to one model: a pytree that holds the model's likelihood.

    Its methods are pure. Python calls them one by one in an eager call, and they are traced in a
    transformed one, so all their arithmetic belongs in `@jit` functions. `observed` is a
    float64 array [channels].
    """

    # How many thresholds one call of `tails` takes.
    together: ClassVar[int] = 1
    # Whether it also takes an s for each of them, which is NaN where none is wanted.
    side_by_side: ClassVar[bool] = False

    @property
    def batch(self) -> int | None:
        """How many points a caller's `vmap` should run at once, or None for one at a time."""
        return None

    @property
    def jump_error(self) -> Any:
        """By how much, relatively, the tolerance on ties may move a jump of CLs."""
        return np.float64(1e-7)

    def aim(
        self, usual: float, is_limit: bool, sigmas: Array | None, tail_error: Array
    ) -> Array | float:
        """As a fallback: the relative error past which an answer from such tails is tried again."""
        return usual

    def min_resolvable_s(self, observed: Array) -> Array | float:
        """Below this s, rounding swamps the statistic, and log CLs is taken to be linear in s.

        `observed` is NaN if there are no data.
        """
        return 1e-100

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        """The fit by this method's statistic. For expected thresholds its value is zero."""
        raise NotImplementedError

    def prepare(self, observed: Array, thresholds: Thresholds) -> Any:
        """The work that s leaves alone, as a pytree for `tails`."""
        raise NotImplementedError

    def start(self, observed: Array, thresholds: Thresholds) -> tuple[Estimate, Any]:
        """`estimate` and `prepare` for a limit search, which takes no derivative of the second.

        A calculator whose two share work does it once here.
        """
        prepared = stop_gradient(self).prepare(*stop_gradient((observed, thresholds)))
        return self.estimate(observed, thresholds), prepared

    def survey(self, prepared: Any, cl: Array) -> Survey | None:
        """For a CLs that may not be monotonic."""
        return None

    def fitted(self, prepared: Any) -> Array | None:
        """[1 + N, any]: the x of the profile fits behind the last tails, the best fit first."""
        return None

    def tails(self, prepared: Any, s: Array) -> tuple[Tails, Any]:
        """The tails at s > 0, and `prepared` for the next s, which may keep fits to start from."""
        raise NotImplementedError

    def p_value(self, observed: Array, s: Array) -> PValue:
        raise NotImplementedError

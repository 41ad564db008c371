"""Run a task with a method's calculators in turn, for as long as it misses its accuracy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gpjax._inference.tasks import Request, Result
from gpjax._methods.calculator import Calculator
from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.loops import cond
from gpjax._numerics.status import Status


class Task(NamedTuple):
    """One of the functions in `tasks`, and the relative error that it aims at."""

    run: Callable[[Calculator, Request, Result | None], Result]
    aim: float

    def at(
        self,
        shared: tuple[tuple[Calculator, ...], Request],
        point: tuple[AnyArray | None, AnyArray | None],
    ) -> Result:
        """The result with the point's s and sigmas in the request."""
        ((first, *rest), request), (s, sigmas) = shared, point
        request = request._replace(s=s, sigmas=sigmas)
        result = pointwise(self._attempt, first.batch)((first, request, None))
        for calculator in rest:
            result = pointwise(self._improve, None)((calculator, request, result))
        return result

    def _attempt(self, given: tuple[Calculator, Request, Result | None]) -> Result:
        return to_numpy_if_concrete(self.run(*given))

    def _improve(self, given: tuple[Calculator, Request, Result]) -> Result:
        calculator, request, result = given

        def again(before: Result) -> Result:
            new = self._attempt((calculator, request, before))
            better = _relative_error(new) < _relative_error(before)
            return jax.tree.map(partial(namespace(better).where, better), new, before)

        is_limit, tail_error = request.cl is not None, result.quality.tail_error
        aim = calculator.aim(self.aim, is_limit, request.sigmas, tail_error)
        # Another way of summing is no help if the tables are too small.
        missed = (_relative_error(result) > aim) & (
            result.quality.status != Status.TABLE_TOO_SMALL.value
        )
        return cond(missed.any(), again, result)


def _relative_error(result: Result) -> Array:
    """Infinite if it failed."""
    relative, status = result.quality.relative, result.quality.status
    valid = (status == Status.OK.value) & (relative >= 0)
    return namespace(valid).where(valid, relative, np.inf)

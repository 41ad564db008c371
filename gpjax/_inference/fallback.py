"""Run a task with a method's calculators in turn, for as long as it misses its accuracy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gpjax._inference.tasks import Answer, Question
from gpjax._methods.calculator import Calculator
from gpjax._numerics.arrays import in_sight, namespace
from gpjax._numerics.batching import pointwise
from gpjax._numerics.loops import revised
from gpjax._numerics.programs import sequence
from gpjax._numerics.status import Status


class Task(NamedTuple):
    """One of the functions in `tasks`, and the relative error that it aims at."""

    run: Callable[[Calculator, Question, Answer | None], Answer]
    aim: float

    def at(self, shared: tuple[tuple[Calculator, ...], Question], point: tuple[Any, Any]) -> Answer:
        """The answer with the point's s and sigmas in the question."""
        ((first, *rest), question), (s, sigmas) = shared, point
        question = question._replace(s=s, sigmas=sigmas)
        answer = Answer(*pointwise(self._attempt, first.batch)((first, question)))
        for calculator in rest:
            answer = Answer(*pointwise(self._improve, None)((calculator, question, answer)))
        return answer

    def _attempt(self, given: tuple[Calculator, Question], before: Answer | None = None) -> Any:
        fusible = given[0].fusible and before is None
        return in_sight(sequence(_run, self.run, (*given, before), fusible))

    def _improve(self, given: tuple[Calculator, Question, Answer]) -> Any:
        calculator, question, answer = given

        def again(before: Answer) -> Answer:
            new = Answer(*self._attempt((calculator, question), before))
            better = _score(new) < _score(before)
            return jax.tree.map(partial(namespace(better).where, better), new, before)

        is_limit, tail_error = question.cl is not None, answer.quality.tail_error
        aim = calculator.aim(self.aim, is_limit, question.sigmas, tail_error)
        # Another way of summing cannot mend tables that are too small.
        missed = (_score(answer) > aim) & (answer.quality.status != Status.TABLE_TOO_SMALL.value)
        return tuple(revised(missed.any(), again, answer))


def _run(run: Callable[..., Answer], *given: Any) -> Any:
    # A plain tuple, since `pointwise` builds another for derivatives.
    return tuple(run(*given))


def _score(answer: Answer) -> Any:
    relative, status = answer.quality.relative, answer.quality.status
    sound = (status == Status.OK.value) & (relative >= 0)
    return namespace(sound).where(sound, relative, np.inf)

"""Run a task with a method's calculators in turn, for as long as it misses its accuracy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._inference.tasks import Answer, Question
from gpjax._methods.calculator import Calculator
from gpjax._numerics.batching import pointwise
from gpjax._numerics.loops import revised
from gpjax._numerics.programs import fused_when_hot, program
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

    def _attempt(self, given: tuple[Calculator, Question]) -> Any:
        return (_fused if given[0].fusible else _first)(self.run, given)

    def _improve(self, given: tuple[Calculator, Question, Answer]) -> Any:
        calculator, question, answer = given

        def again(before: Answer) -> Answer:
            return _better(self.run(calculator, question, before), before)

        aim = calculator.aim(self.aim, question.cl is not None, question.sigmas)
        return tuple(revised(_missed(answer, aim), again, answer))


def _first(run: Callable[..., Answer], given: tuple[Calculator, Question]) -> Any:
    # A plain tuple, since `pointwise` builds another for derivatives.
    return tuple(run(*given, None))


_fused = fused_when_hot(_first)


def _score(answer: Answer) -> Array:
    relative, status = answer.quality.relative, answer.quality.status
    return jnp.where((status == Status.OK) & (relative >= 0), relative, jnp.inf)


@program()
def _missed(answer: Answer, aim: Array) -> Array:
    """Another way of summing cannot mend tables that are too small."""
    return jnp.any((_score(answer) > aim) & (answer.quality.status != Status.TABLE_TOO_SMALL))


@program()
def _better(new: Answer, old: Answer) -> Answer:
    return jax.tree.map(partial(jnp.where, _score(new) < _score(old)), new, old)

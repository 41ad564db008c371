"""Run a task at each point, moving on to the method's next engine while it is inaccurate.

Outside `jit`, Python makes that choice, and only the engines that are needed get compiled.
Under a transform the same choice is made in the compiled program.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._api.edge import Inputs
from gpjax._inference.tasks import WIDTHS, Answer, Plan, Point, Task, cls
from gpjax._likelihood.layout import Layout
from gpjax._methods import Method
from gpjax._methods.independent.counting import Counting
from gpjax._model.checks import known
from gpjax._model.model import Model
from gpjax._numerics.batching import pointwise
from gpjax._numerics.loops import tracing
from gpjax._numerics.status import Status


def _call(function: Any, settings: dict[str, Any], *arguments: Any) -> Any:
    return function(*arguments, **settings)


# How a jitted function is run. The command line puts its interpreter here for small tables.
runner: ContextVar[Callable[..., Any]] = ContextVar("runner", default=_call)


@partial(jax.jit, static_argnames=("task", "plan"))
def _compiled(point: Point, task: Task, plan: Plan) -> Answer:
    return task(plan, point, 0)


def _eager(task: Task, plan: Plan, point: Point) -> Answer:
    for engine in plan.engines:
        one = plan._replace(engines=(engine,))
        if isinstance(engine, Counting) and engine.progress:
            answer = task(one, jax.device_put(point), 0)
        else:
            answer = runner.get()(_compiled, {"task": task, "plan": one}, point)
        values, error, status = map(np.asarray, jax.tree.leaves(answer))
        if status != Status.INACCURATE:
            break
    return values, (error, status)


def _improved(task: Task, plan: Plan, point: Point, answer: Answer) -> Answer:
    """`answer` if it is accurate, or else that of the first engine which is."""

    def attempt(answer: Answer, engine: Array) -> tuple[Answer, None]:
        retry = answer[1][1] == Status.INACCURATE
        return lax.cond(retry, lambda: task(plan, point, engine), lambda: answer), None

    return lax.scan(attempt, answer, jnp.arange(len(plan.engines)))[0]


@partial(jax.jit, static_argnums=(0, 1))
def _transformable(task: Task, plan: Plan, point: Point) -> Answer:
    # An accelerator needs many small points at once. Toys or large tables fill it with one, and
    # on a CPU one at a time is fastest.
    small = len(point.observed) * plan.layout.width <= 4096 and not plan.toys
    batch = 128 if small and jax.default_backend() != "cpu" else None
    if batch or len(plan.engines) == 1:
        first = plan._replace(engines=plan.engines[:1])
        answer = pointwise(lambda point: task(first, point, 0), batch)(point)
        plan = plan._replace(engines=plan.engines[1:])
    else:
        answer = jnp.zeros(WIDTHS[task]), (jnp.zeros(()), jnp.int64(Status.INACCURATE))
    if plan.engines:
        answer = pointwise(lambda given: _improved(task, plan, *given), None)((point, answer))
    return answer


def solve(task: Task, inputs: Inputs, method: Method, point: Point, over: str = "s") -> Answer:
    """Answers for each entry of the point's field `over`; the values gain a first axis."""
    if not isinstance(method, Method):
        raise ValueError(f"method is {method!r}; give Exact(), Toys(n, key) or Saddlepoint()")
    entries = getattr(point, over)
    point = point._replace(data=method._data())
    signal, smear = known(inputs.model.signal), known(inputs.model.signal_sigma)
    active = inputs.size if signal is None or smear is None else np.count_nonzero(signal + smear)

    def plan(layout: Layout) -> Plan:
        # Small tables make silent channels cheap, and one program then serves a whole mass scan.
        channels = max(int(active), min(inputs.size, 3) if layout.width <= 128 else 1)
        return Plan(layout, method._engines(channels, layout.width, over == "sigma"))

    def eager(entry: Any) -> Answer:
        one = point._replace(**{over: entry})
        return inputs.growing(
            lambda wider: _eager(task, plan(wider), one), layout, lambda a: a[1][1]
        )

    layout = inputs.layout()
    if entries.size == 0:
        answers = np.zeros((0, WIDTHS[task])), (np.zeros(0), np.zeros(0, int))
    elif tracing(point):
        answers = _each(task, plan(layout), over, point._replace(**{over: entries.ravel()}))
    else:
        answers = jax.tree.map(lambda *x: np.stack(x), *map(eager, entries.ravel()))
    values, (error, status) = answers
    return values.T.reshape(values.shape[1], *entries.shape), (
        error.reshape(entries.shape),
        status.reshape(entries.shape),
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _each(task: Task, plan: Plan, over: str, point: Point) -> Answer:
    return jax.vmap(lambda entry: _transformable(task, plan, point._replace(**{over: entry})))(
        getattr(point, over)
    )


def expected_cls(model: Model, s: np.ndarray, sigmas: np.ndarray, method: Method) -> np.ndarray:
    """CLs [s, sigmas] for the outcomes of the expected band, as a plot needs it."""
    with jax.enable_x64(True):
        inputs = Inputs(model)
        points = (
            Point(inputs.channels, np.zeros(inputs.size), x, sigma=sigmas) for x in inputs.s(s)
        )
        answers = [solve(cls, inputs, method, point, over="sigma") for point in points]
        # An estimate that just misses the stated accuracy still draws the same line.
        usable = (Status.OK, Status.INACCURATE)
        return np.array([np.where(np.isin(a[1][1], usable), a[0][0], np.nan) for a in answers])

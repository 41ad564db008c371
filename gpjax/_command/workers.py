"""Work through a scan's points, a few at a time: one alone seldom keeps two cores busy."""

import argparse
import contextlib
import functools
import os
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._command import analysis
from gpjax._command.messages import clear_progress, show_progress
from gpjax._command.points import Point
from gpjax._formats.read import load

_BAD_INPUT = (OSError, ValueError)
# Each takes a point's memory, and Python's own steps leave little for more to gain.
_WORKERS = min((os.cpu_count() or 1) + 1, 4)
# The warnings of the point that this thread is working on.
_heard: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("heard", default=None)


class Outcome(NamedTuple):
    point: Point
    model: gpjax.Model | None
    results: analysis.Results | None
    error: Exception | None


def outcomes(
    points: list[Point], options: argparse.Namespace, method: Any
) -> Generator[Outcome, None, None]:
    """The points' outcomes in order, with the progress shown between them.

    A failed result's warning names its point, and any other comes once.
    """
    reader = _Reader(options)
    reader.look_ahead(points)
    waiting, said = deque(points), set[str]()
    begun: deque[tuple[Future[Outcome], list[tuple[Any, ...]]]] = deque()

    def compute(point: Point, read: Future[Any]) -> Outcome:
        model = None
        try:
            model, observed = read.result()
            analysis.check_method(model, observed, options)
            results = analysis.compute(model, observed, options.cl, method)
        except (*_BAD_INPUT, RuntimeError, MemoryError) as error:
            return Outcome(point, model, None, error)
        return Outcome(point, model, results, None)

    # One thread reads, in order, since a model's padding depends on those before it.
    with _listening() as show, _threads(1) as reading, _threads(_WORKERS) as computing:
        for done in range(len(points)):
            # The first point runs alone, as it compiles what the others need.
            while waiting and len(begun) < (2 * _WORKERS if done else 1):
                point, context, heard = waiting.popleft(), copy_context(), list[tuple[Any, ...]]()
                context.run(_heard.set, heard)
                read = reading.submit(context.copy().run, reader.read, point)
                begun.append((computing.submit(context.run, compute, point, read), heard))
            job, heard = begun.popleft()
            show_progress(done, len(points))
            try:
                outcome = job.result()
            finally:
                clear_progress()
            for message, category, *where in heard:
                if issubclass(category, RuntimeWarning):
                    message = f"{outcome.point}: {message}"
                if str(message) not in said:
                    said.add(str(message))
                    show(message, category, *where)
            yield outcome


@contextlib.contextmanager
def _listening() -> Iterator[Any]:
    """Keep each point's warnings for it. Yields the function that shows one."""
    show = warnings.showwarning

    def keep(*warning: Any) -> None:
        if (heard := _heard.get()) is None:
            show(*warning)
        else:
            heard.append(warning)

    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        warnings.showwarning = keep  # type: ignore[assignment]
        yield show


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an error or Ctrl-C leaves at once."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Reader:
    """Reads each file once, and pads models alike so that they share compiled code."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.rooms = options, dict[Any, Any]()
        self.load = functools.lru_cache(maxsize=1)(load)

    def read(self, point: Point) -> tuple[gpjax.Model, np.ndarray | None]:
        source = self.load(point.file)
        # With a file for each mass, the masses may be there only to give x.
        unused = source.kind != "datacard" and len(self.options.files) > 1
        mass = None if unused else point.mass
        return analysis.read(source, self.options, mass, point.patch, point.name, self.rooms)

    def look_ahead(self, points: list[Point]) -> None:
        """Find the largest card before any is compiled. Workspaces take too long to read twice."""
        for point in points if len(points) > 1 else ():
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(*_BAD_INPUT):
                if os.path.isfile(point.file) and self.load(point.file).kind == "datacard":
                    self.read(point)

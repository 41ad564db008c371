"""Work through a scan's points, a few at a time: one alone seldom keeps two cores busy."""

import argparse
import contextlib
import functools
import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import NamedTuple

import gpjax
from gpjax._command import analysis, inputs, methods
from gpjax._command.inputs import Analysis, Changes
from gpjax._command.points import ScanPoint
from gpjax._command.terminal import say, stage
from gpjax._formats.read import load
from gpjax._methods.method import Method
from gpjax._model.model import Rooms

_BAD_INPUT = (OSError, ValueError)
# Each takes a point's memory, and Python's own steps leave little for more to gain.
_WORKERS = min((os.cpu_count() or 1) + 1, 4)
_Kept = list[tuple[Warning | str, type[Warning]]]
# The warnings of the point that this thread is working on.
_warnings: ContextVar[_Kept | None] = ContextVar("warnings", default=None)


class PointResult(NamedTuple):
    point: ScanPoint
    model: gpjax.Model | None
    changes: Changes
    limits: analysis.LimitAndBand | None
    error: Exception | None


class PointReader:
    """Reads a scan's points, and pads their models alike so that they share compiled code."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.rooms = options, Rooms()
        self.load = functools.lru_cache(maxsize=1)(load)
        # The names after --freeze that no point has had so far.
        self.unmatched = set(map(_name, options.freeze or ()))

    def read(self, point: ScanPoint) -> tuple[Analysis, Changes]:
        options, source = self.options, self.load(point.file)
        # Where the points differ by more than their masses, those may be there only to give x.
        only_x = source.kind != "datacard" and (len(options.files) > 1 or point.patch or point.name)
        mass = None if only_x else point.mass
        reading = inputs.Reading(mass, point.patch, point.name, options.measurement, options.prior)
        found = inputs.read_file(source, reading, self.rooms)
        freeze = options.freeze and [x for x in options.freeze if self._applies(x, found[0])]
        (model, observed), changes = inputs.edit(found, freeze, options.only)
        if not model._has_signal:
            raise ValueError("there is no signal, and a scan takes each file by itself")
        return (model, observed), changes

    def look_ahead(self, points: list[ScanPoint], asked: Method | None) -> Method:
        """One method for every point, so that a band does not mix statistics.

        This also finds the largest card before any is compiled. A workspace is slow to read twice,
        so it is read here only while the method or a name to freeze is in question.
        """
        method, slow = asked, None
        for done, point in enumerate(points):
            stage(f"reading {point}", done, len(points))
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(*_BAD_INPUT):
                if not self._can_read_twice(point):
                    continue
                exact = method is None or isinstance(method, gpjax.Exact)
                if not (exact or self.unmatched or self.load(point.file).kind == "datacard"):
                    continue
                (model, observed), _ = self.read(point)
                slow = slow or methods.slow_note(gpjax.Exact(), model)
                if method is None and (reason := methods.why_not_q(model, observed)):
                    method = gpjax.Asymptotic()
                    say(
                        "note",
                        f"using the asymptotic formulae at every point, as in {point} {reason}",
                    )
        method = method or gpjax.Exact()
        if slow and isinstance(method, gpjax.Exact):
            say("note", f"at each point, {slow}")
        return method

    def _applies(self, item: str | dict[str, float], model: gpjax.Model) -> bool:
        """A point may lack a parameter that others have. One that all lack is left to fail."""
        try:
            model.freeze(_name(item))
        except ValueError:
            return _name(item) in self.unmatched
        self.unmatched.discard(_name(item))
        return True

    def _can_read_twice(self, point: ScanPoint) -> bool:
        """A pipe cannot be. One lone file is loaded only once."""
        patch = not isinstance(point.patch, str) or os.path.isfile(point.patch)
        return patch and (len(self.options.files) == 1 or os.path.isfile(point.file))


def _name(item: str | dict[str, float]) -> str:
    return item if isinstance(item, str) else next(iter(item))


def results_in_order(
    points: list[ScanPoint], reader: PointReader, cl: float, method: Method
) -> Generator[PointResult, None, None]:
    """Each point's result, after its warnings. That of a failed result names its point."""
    waiting = deque(points)
    begun: deque[tuple[Future[PointResult], _Kept]] = deque()

    def compute(point: ScanPoint, read: Future[tuple[Analysis, Changes]]) -> PointResult:
        model, changes = None, Changes()
        try:
            (model, observed), changes = read.result()
            methods.check(method, model, observed)
            limits = analysis.compute(model, observed, cl, method)
        except (*_BAD_INPUT, RuntimeError, MemoryError) as error:
            return PointResult(point, model, changes, None, error)
        return PointResult(point, model, changes, limits, None)

    # One thread reads, in order, since a model's padding depends on those before it.
    with _keeping_warnings() as show, _threads(1) as reading, _threads(_WORKERS) as computing:
        for done in range(len(points)):
            # The first point runs alone, as it compiles what the others need.
            while waiting and len(begun) < (2 * _WORKERS if done else 1):
                point, context, kept = waiting.popleft(), copy_context(), _Kept()
                context.run(_warnings.set, kept)
                read = reading.submit(context.copy().run, reader.read, point)
                begun.append((computing.submit(context.run, compute, point, read), kept))
            job, kept = begun.popleft()
            stage(f"{done}/{len(points)} points", done, len(points))
            result = job.result()
            for message, category in kept:
                if issubclass(category, RuntimeWarning):
                    message = f"{result.point}: {message}"
                show(message, category, __file__, 0)
            yield result


@contextlib.contextmanager
def _keeping_warnings() -> Iterator[Callable[..., None]]:
    """Keep each point's warnings for it. Yields the function that shows one."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *_: object) -> None:
        if (kept := _warnings.get()) is None:
            show(message, category, __file__, 0)
        else:
            kept.append((message, category))

    with warnings.catch_warnings():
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

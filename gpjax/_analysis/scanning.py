"""Limits at many points from one statistic, a few at a time: one seldom keeps two cores busy."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import NamedTuple, TypeVar

import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, commentary, facts, words
from gpjax._analysis.choice import Choice
from gpjax._analysis.facts import Analysis
from gpjax._analysis.limits import LimitAndBand, LimitWork, Question, quicker_flag
from gpjax._formats.band import SIGMAS
from gpjax._methods.method import Method
from gpjax._notices import keeping

T = TypeVar("T")

# Each takes a point's memory, and Python's own steps leave little for more to gain.
WORKERS = min((os.cpu_count() or 1) + 1, 4)
_EVERYWHERE = " at every point"
_POINTS_OWN_FAULTS = (OSError, ValueError, RuntimeError, MemoryError)


class Signal(NamedTuple):
    """A point of a scan. It is read when its turn is near."""

    name: str
    read: Callable[[], Analysis]


class Row(NamedTuple):
    place: int  # among the points
    analysis: Analysis | None  # None if it could not be read
    limits: LimitAndBand | None  # None if there is an `error`
    error: Exception | None
    warnings: list[Warning]
    z: float = np.nan  # the local significance, if it was asked for


def choose_for_all(
    points: Iterable[tuple[str, Analysis]], asked: Method | None, parameter: str | None
) -> tuple[Choice, bool]:
    """One method to start every point with, and whether it is slow.

    It takes no more of the named `points` than it needs to see.
    """
    chosen, slow = Choice(asked or gpjax.Exact(), may_change=asked is None), None
    if not isinstance(chosen.method, gpjax.Exact):
        return chosen, False
    for name, (model, observed) in points:
        if asked is None and (reason := choice.why_formulae(model, observed, parameter)):
            return choice.formulae(f"in {name} {reason}", _EVERYWHERE), False
        slow = slow or choice.slow_note(chosen.method, model)
    if slow:
        commentary.note(f"at each point, {slow}")
    return chosen, bool(slow)


def rows(
    points: Sequence[Signal], question: Question, chosen: Choice
) -> Generator[Row, None, None]:
    """Each point's row, in order.

    A band must not mix statistics. So if one point turns out to need the formulae, the rows start
    again from the first.
    """
    reads: list[Callable[[], _Read]] = [functools.partial(_read, point) for point in points]
    if chosen.may_change:
        # A pipe cannot be read twice.
        reads = [functools.cache(read) for read in reads]
    with contextlib.closing(_in_order(points, reads, question, chosen)) as found:
        for row in found:
            used = row.limits.choice if row.limits else chosen
            if used.method.statistic != chosen.method.statistic:
                break
            yield row
        else:
            return
    again = choice.formulae(f"in {points[row.place].name} {used.reason}", _EVERYWHERE)
    yield from _in_order(points, reads, question, again)


def methods_in_words(found: Iterable[Row]) -> str:
    used = [(x.limits.choice.method, x.analysis and x.analysis[0]) for x in found if x.limits]
    return words.methods_of_scan(used)


_Read = tuple[Analysis | Exception, list[Warning]]


def _read(point: Signal) -> _Read:
    return _kept(point.read)


def _kept(work: Callable[[], T]) -> tuple[T | Exception, list[Warning]]:
    """The result or the error, and the warnings."""
    with keeping() as warnings:
        try:
            return work(), warnings
        except _POINTS_OWN_FAULTS as error:
            return error, warnings


def _in_order(
    points: Sequence[Signal],
    reads: Sequence[Callable[[], _Read]],
    question: Question,
    chosen: Choice,
) -> Generator[Row, None, None]:
    def row(place: int, read: Future[_Read]) -> Row:
        analysis, warnings = read.result()
        if isinstance(analysis, Exception):
            return Row(place, None, None, analysis, warnings)
        work = LimitWork(*analysis, question, point=points[place].name)
        limits, more = _kept(lambda: _limits(work, chosen))
        if isinstance(limits, Exception):
            return Row(place, analysis, None, limits, warnings + more)
        return Row(place, analysis, limits, None, warnings + more)

    waiting, begun = deque(range(len(points))), deque[Future[Row]]()
    # One thread reads, in order, since a model's padding depends on those before it.
    with threads(1) as reading, threads(WORKERS) as computing:
        for done in range(len(points)):
            # The first point runs alone, as it compiles what the others need.
            while waiting and len(begun) < (2 * WORKERS if done else 1):
                place = waiting.popleft()
                read = reading.submit(copy_context().run, reads[place])
                begun.append(computing.submit(copy_context().run, row, place, read))
            flag = quicker_flag(chosen.method)
            commentary.stage(f"{done}/{len(points)} points", done, len(points), flag)
            yield begun.popleft().result()


def _limits(work: LimitWork, chosen: Choice) -> LimitAndBand:
    model, observed, question = work.model, work.observed, work.question
    if facts.has_no_acceptance(model):
        return _not_excluded(question.cl, blinding.seen(observed) is None, chosen)
    parameter = question.parameter
    facts.tested_name(model, parameter)
    if not chosen.may_change:
        choice.check(chosen.method, model, observed, parameter)
        return work.find(chosen)
    found = choice.why_formulae(model, observed, parameter) or work.by_marginal_ratio()
    if not isinstance(found, str):
        return found
    last = work.find(Choice(gpjax.Asymptotic(), found))
    if not last.succeeded:
        raise RuntimeError(f"there is no limit, as {found}, and the formulae fail too")
    return last


def _not_excluded(cl: float, blind: bool, chosen: Choice) -> LimitAndBand:
    infinite, level, ok = np.full(5, np.inf), np.array(cl), np.zeros(5, np.int32)
    limit = gpjax.Limit(infinite[0], None, level, np.zeros(()), ok[0])  # type: ignore[arg-type]
    band = gpjax.ExpectedLimit(infinite, None, level, SIGMAS, ok)  # type: ignore[arg-type]
    return LimitAndBand(None if blind else limit, band, chosen)


@contextlib.contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an error or Ctrl-C leaves at once."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

"""All that the command prints: results, one-line messages, and its progress."""

import contextlib
import json
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TextIO

from gpjax._analysis.text import one_line, printable
from gpjax._numerics import progress

# On a terminal: seconds before the progress shows, so that a quick run draws none, and between its
# redraws.
_PATIENCE, _INTERVAL = 1.0, 0.25
# In a log: seconds before the first line of progress, and between the others.
_FIRST_SIGN, _BETWEEN_SIGNS = 20.0, 30.0


class _Work(NamedTuple):
    """The arguments of `commentary.stage`."""

    text: str = "starting"
    done: int = 0
    total: int | None = None
    quicker: str = ""


class _Listener(logging.Handler):
    """It prints the library's notes, and remembers its stage."""

    work = _Work()
    writes_files = False  # whether the run is of use when nobody reads what it prints

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.INFO:
            say("note", record.getMessage())
        else:
            fields = (vars(record)[name] for name in _Work._fields[1:])
            self.work = _Work(printable(record.getMessage()), *fields)


_listener = _Listener()


def write(text: str, file: TextIO | None = None) -> None:
    """Print at once, so that a result outlives a Ctrl-C."""
    file = file or sys.stdout
    try:
        with progress.paused():
            print(text, file=file, flush=True)
    except BrokenPipeError:
        if file is sys.stdout and not _listener.writes_files:
            raise
        # The reader has gone, as `head` does. What is still to be printed goes nowhere.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())


def write_json(content: Mapping[str, object]) -> None:
    write(json.dumps(content, allow_nan=False))


def say(kind: str, message: object) -> None:
    write(f"gpjax: {kind}: {one_line(message)}", sys.stderr)


@contextlib.contextmanager
def listening(writes_files: bool, signs_of_life: bool) -> Iterator[None]:
    """Show the library's notes and the progress: on a terminal's last line, or in a log."""
    _listener.work, _listener.writes_files = _Work(), writes_files
    logger = logging.getLogger("gpjax")
    level, logger.propagate = logger.level, False
    logger.setLevel(logging.DEBUG)
    logger.addHandler(_listener)
    try:
        with _on_a_terminal() if sys.stderr.isatty() else _in_a_log(signs_of_life):
            yield
    finally:
        logger.removeHandler(_listener)
        logger.setLevel(level)
        logger.propagate = True


@contextlib.contextmanager
def _in_a_log(wanted: bool) -> Iterator[None]:
    def sign(seconds: float) -> None:
        text, _, _, quicker = _listener.work
        say("working", f"{seconds:.0f} s: {text}" + (quicker and f"; {quicker} is quicker"))

    with _repeating(sign, _FIRST_SIGN, _BETWEEN_SIGNS) if wanted else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _on_a_terminal() -> Iterator[None]:
    compiling = list[str]()

    def redraw(seconds: float) -> None:
        text, done, line.total, quicker = _listener.work
        hint = f"{quicker} is quicker; " if quicker and seconds > _FIRST_SIGN else ""
        line.update(done, f"{hint}{seconds:.0f} s: {text}{' (compiling)' * bool(compiling)}")

    with (
        progress.stage("") as line,
        _repeating(redraw, _PATIENCE, _INTERVAL),
        _tracking_compilation(compiling),
    ):
        yield


@contextlib.contextmanager
def _repeating(act: Callable[[float], None], first: float, between: float) -> Iterator[None]:
    """Call `act` with the seconds so far, from a thread of its own."""
    start, finished = time.monotonic(), threading.Event()

    def repeat() -> None:
        wait = first
        while not finished.wait(wait):
            act(time.monotonic() - start)
            wait = between

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


@contextlib.contextmanager
def _tracking_compilation(under_way: list[str]) -> Iterator[None]:
    """Keep JAX's unfinished steps of compilation in a list. It reports the ends of each."""
    from jax import monitoring

    def begin(event: str, value: float, **_: str | int) -> None:
        if "/compile/" in event:
            under_way.append(event)

    def end(event: str, duration_secs: float, **_: str | int) -> None:
        with contextlib.suppress(ValueError):
            under_way.remove(event)

    monitoring.register_scalar_listener(begin)
    monitoring.register_event_duration_secs_listener(end)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(begin)
        monitoring.unregister_event_duration_listener(end)

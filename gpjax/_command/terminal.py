"""All that the command prints: results, one-line messages, and on a terminal its progress."""

import contextlib
import json
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import TextIO

from gpjax._numerics import progress

# Seconds before the progress shows, so that a quick run draws none, and between its redraws.
_PATIENCE, _INTERVAL = 1.0, 0.25
_stage: tuple[str, int, int | None] = ("starting", 0, None)


def printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def one_line(message: object) -> str:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    return printable(" ".join(str(message).split()))


def write(text: str, file: TextIO | None = None) -> None:
    """Print at once, so that a result outlives a Ctrl-C."""
    with progress.paused():
        print(text, file=file, flush=True)


def write_json(content: Mapping[str, object]) -> None:
    write(json.dumps(content, allow_nan=False))


def say(kind: str, message: object) -> None:
    write(f"gpjax: {kind}: {one_line(message)}", sys.stderr)


def stage(text: str, done: int = 0, total: int | None = None) -> None:
    """Name the work that starts now. With a `total` it has a bar."""
    global _stage
    _stage = printable(text), done, total


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """On a terminal, keep the stage and the time on the last line, from a thread of its own."""
    if not sys.stderr.isatty():
        yield
        return
    stage("starting")
    start, finished, compiling = time.monotonic(), threading.Event(), list[str]()

    def redraw() -> None:
        finished.wait(_PATIENCE)
        while not finished.wait(_INTERVAL):
            text, done, line.total = _stage
            seconds = time.monotonic() - start
            line.update(done, f"{seconds:.0f} s: {text}{' (compiling)' * bool(compiling)}")

    with progress.stage("") as line:
        threading.Thread(target=redraw, daemon=True).start()
        try:
            with _tracking_compilation(compiling):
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

"""Warnings and refusals that carry their facts as fields, so that nobody parses a message."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

_kept: ContextVar[list[Warning] | None] = ContextVar("kept", default=None)


@dataclass(eq=False)
class Refusal(ValueError):
    """Why an input cannot be used, and its remedy: in Python's words, and in the command's."""

    reason: str
    remedy: str
    flags: str

    def __str__(self) -> str:
        return f"{self.reason}; {self.remedy}"


@dataclass(eq=False)
class Failed(RuntimeWarning):
    """A result is NaN. `status` is the name of its `Status`.

    The `remedy` is in Python's words and `flags` says it in the command's, if the two differ.
    """

    status: str
    cause: str
    remedy: str = ""
    flags: str = ""
    what: str = "result"

    def __str__(self) -> str:
        advice = f"; {self.remedy}" if self.remedy else ""
        return f"{self.status}: {self.cause}{advice}. The {self.what} is NaN."


@contextlib.contextmanager
def keeping() -> Iterator[list[Warning]]:
    """Put this thread's warnings in a list, for a caller that will judge them first."""
    token = _kept.set(kept := list[Warning]())
    try:
        yield kept
    finally:
        _kept.reset(token)


def warn(warning: Warning) -> None:
    """Point at the user's line, however deep in the package the warning arises."""
    if (kept := _kept.get()) is not None:
        kept.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)

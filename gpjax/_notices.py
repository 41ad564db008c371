"""Warnings and refusals that carry their facts as fields, so that nobody parses a message."""

import inspect
import warnings
from dataclasses import dataclass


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


def warn(warning: Warning) -> None:
    """Point at the user's line, however deep in the package the warning arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)

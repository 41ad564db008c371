"""What went wrong while a report was made. No part's failure stops another part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gpjax._analysis.commentary import stage
from gpjax._analysis.text import one_line
from gpjax._analysis.words import failed
from gpjax._api.remarks import FittedAtBound
from gpjax._notices import Failed, keeping, warn

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    """It stands in place of a part's result, and is false as the None of a part left out is."""

    part: str
    reason: str

    def __bool__(self) -> bool:
        return False

    def __str__(self) -> str:
        return f"{self.part[0].upper()}{self.part[1:]} failed: {self.reason}"


@dataclass(eq=False)
class PartFailed(RuntimeWarning):
    """An error in one part of the page."""

    part: str
    reason: str

    def __str__(self) -> str:
        return f"{self.part} failed: {self.reason}"


class Log:
    """It passes the warnings on, and keeps them: with `flags`, in the command's words."""

    def __init__(self, from_reading: Sequence[Warning | str], flags: bool) -> None:
        self.flags = flags
        self.from_reading = [one_line(x, flags) for x in from_reading]
        self.from_computing: list[str] = []
        self.failures: list[Failure] = []
        self._given: set[str] = set()

    def attempt(self, part: str, compute: Callable[[], T]) -> T | Failure:
        """A result whose status is not OK is a failure, but is kept if any of it is known."""
        result, causes = self.run(part, compute)
        return self.judged(part, result, causes)

    def run(self, part: str, compute: Callable[[], T]) -> tuple[T | Failure, list[str]]:
        """The result, and the cause of each NaN in it."""
        stage(part)
        try:
            with keeping() as warnings:
                result = compute()
        except Exception as error:  # Whatever it is, the other parts are worth having.
            reason = one_line(error, self.flags)[:500] or type(error).__name__
            warn(PartFailed(part, reason))
            return self.fail(part, reason), []
        causes = []
        for warning in warnings:
            text = one_line(warning, self.flags)
            if text not in self._given:
                self._given.add(text)
                warn(warning)
            if isinstance(warning, Failed):
                causes.append(text)
            # The fit's parameters at a bound have a finding of their own.
            elif not isinstance(warning, FittedAtBound):
                self.from_computing.append(text)
        return result, list(dict.fromkeys(causes))

    def judged(self, part: str, result: T, causes: list[str]) -> T | Failure:
        status = np.asarray(getattr(result, "status", 0))
        if not status.any():
            return result
        failure = self.fail(part, ". ".join(causes) or failed(status))
        values = getattr(result, "value", getattr(result, "up", np.nan))
        return result if np.isfinite(np.asarray(values)).any() else failure

    def fail(self, part: str, reason: str) -> Failure:
        self.failures.append(Failure(part, reason))
        return self.failures[-1]

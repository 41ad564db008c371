"""What went wrong while a report was made. No part's failure stops another part."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from gpjax._command.analysis import failed
from gpjax._command.terminal import one_line, say, stage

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


class Log(contextlib.ExitStack):
    """While it is open, it keeps the warnings that are shown."""

    def __init__(self) -> None:
        super().__init__()
        self.from_reading: list[str] = []
        self.from_computing: list[str] = []
        self.failures: list[Failure] = []
        self._warnings: list[str] = []

    def __enter__(self) -> Self:
        self.enter_context(warnings.catch_warnings())
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *where: object) -> None:
            # JAX's word on its cache says nothing of the analysis.
            if "compilation cache" not in str(message):
                self._warnings.append(one_line(message))
            show(message, category, *where)  # type: ignore[arg-type]

        warnings.showwarning = keep  # type: ignore[assignment]
        return self

    def end_of_reading(self) -> None:
        self.from_reading = self._take()

    def attempt(self, part: str, compute: Callable[[], T]) -> T | Failure:
        """A result whose status is not OK is a failure, but is kept if any of it is known."""
        stage(part)
        try:
            result = compute()
        except Exception as error:  # Whatever it is, the other parts are worth having.
            self._take()
            reason = one_line(f"{error!s:.500}") or type(error).__name__
            say("error", f"{part}: {reason}")
            return self.fail(part, reason)
        said, status = self._take(), np.asarray(getattr(result, "status", 0))
        if not status.any():
            self.from_computing += said
            return result
        causes = [text for text in said if text.partition(":")[0].isupper()]
        self.from_computing += [text for text in said if text not in causes]
        reason = " ".join(causes).replace(" The result is NaN.", "")
        failure = self.fail(part, reason or failed(status))
        values = getattr(result, "value", getattr(result, "up", np.nan))
        return result if np.isfinite(np.asarray(values)).any() else failure

    def fail(self, part: str, reason: str) -> Failure:
        self.failures.append(Failure(part, reason))
        return self.failures[-1]

    def _take(self) -> list[str]:
        said, self._warnings = list(dict.fromkeys(self._warnings)), []
        return said

"""The progress line on standard error. Stages that are open at once share it."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass

_BAR = 20


@dataclass(eq=False)
class Stage:
    """A piece of work on the line: its label, and how many of `total` are done."""

    label: str
    total: int | None
    done: int = 0

    def update(self, done: int | None = None, label: str | None = None) -> None:
        """Change either, and draw the line again. Any thread may call this."""
        with _line.lock:
            self.done = self.done if done is None else done
            self.label = label or self.label
            _line.draw()

    def describe(self, bar: bool) -> str:
        if not self.total:
            return self.label
        if not bar:
            return f"{self.label} {self.done:,}/{self.total:,}"
        filled, percent = "#" * (_BAR * self.done // self.total), 100 * self.done // self.total
        return f"{self.label} [{filled:<{_BAR}}] {percent:3d}% of {self.total:,}"


class _Line:
    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.drawn = ""
        self.lock = threading.RLock()

    def draw(self) -> None:
        # Threads may each have a stage of one label open. The oldest stands for them all.
        first: dict[str, Stage] = {}
        for one in self.stages:
            first.setdefault(one.label, one)
        counted = [one for one in first.values() if one.total]
        self.write(" | ".join(one.describe(one in counted[-1:]) for one in first.values()))

    def write(self, text: str) -> None:
        # A line that wraps cannot be drawn over. Its end is the part that moves.
        text = text[-max(shutil.get_terminal_size().columns - 1, 1) :]
        if text != self.drawn:
            print(f"\r{text:<{len(self.drawn)}}\r", end="", file=sys.stderr, flush=True)
            self.drawn = text


_line = _Line()


@contextlib.contextmanager
def stage(label: str, total: int | None = None, shown: bool = True) -> Iterator[Stage]:
    """Put `label` on the line while the block runs, if it is to be `shown`.

    The innermost stage with a `total` has the bar.
    """
    own = Stage(label, total)
    if not shown:
        yield own
        return
    try:
        with _line.lock:
            _line.stages.append(own)
            _line.draw()
        yield own
    finally:
        with _line.lock:
            _line.stages.remove(own)
            _line.draw()


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Clear the line while the block prints whole lines, and then draw it again."""
    with _line.lock:
        _line.write("")
        yield
        _line.draw()

"""What a reader has to say of a file, with the file's name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gpjax._notices import Refusal, warn


@dataclass(eq=False)
class FileNote(UserWarning):
    """Something in the file at `path` may not do what its author meant."""

    path: str
    text: str

    def __str__(self) -> str:
        return f"{self.path}: {self.text}"


class LimitNote(FileNote):
    """A note that matters only where a limit is set."""


class OnLimits(str):
    """The text of a `LimitNote`, in a reader's list of notes."""


def warn_of(path: str, notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        warn((LimitNote if isinstance(note, OnLimits) else FileNote)(path, str(note)))


@contextmanager
def located(path: str) -> Iterator[None]:
    """Puts the file's name before the message of any `ValueError`."""
    try:
        yield
    except Refusal as error:
        raise replace(error, reason=f"{path}: {error.reason}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

"""What a format cannot hold as it is: names that change, and parts of the likelihood that do."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from gpjax._model.names import abridged
from gpjax._notices import Refusal, warn

K = TypeVar("K", bound=Hashable)
# The fields have every name, however many the message leaves out.
_MOST_LISTED = 40


@dataclass(eq=False)
class WrittenOtherwise(UserWarning):
    """The file at `path` differs from the model in these `names`, for the `reason` given."""

    path: str
    reason: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}: {abridged([*map(repr, self.names)], _MOST_LISTED)}"


@dataclass(eq=False)
class Renamed(UserWarning):
    """The file at `path` has other names than the model. `names` has pairs of an old and a new."""

    path: str
    names: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        pairs = [f"{old!r} is {new!r}" for old, new in self.names]
        return f"{self.path}: the format cannot hold some names, so {abridged(pairs, _MOST_LISTED)}"


class Differences:
    """Collects them, to be told once the file is written."""

    def __init__(self) -> None:
        self._reasons: dict[str, list[str]] = defaultdict(list)
        self._names: dict[tuple[str, str], None] = {}

    def add(self, reason: str, *names: str) -> None:
        if names:
            self._reasons[reason] += names

    def rename(self, old: str, new: str) -> None:
        if old != new:
            self._names[old, new] = None

    def tell(self, path: str) -> None:
        for reason, names in self._reasons.items():
            warn(WrittenOtherwise(path, reason, tuple(dict.fromkeys(names))))
        if self._names:
            warn(Renamed(path, tuple(self._names)))


class NameGiver:
    """Gives out names that `clean` leaves as they are, and never one twice."""

    def __init__(self, clean: Callable[[str], str] = str, taken: Iterable[str] = ()) -> None:
        self._clean, self._taken, self._tries = clean, set(taken), dict[str, int]()

    def one(self, wanted: str) -> str:
        name = stem = self._clean(wanted)
        while name in self._taken:
            self._tries[stem] = self._tries.get(stem, 1) + 1
            name = f"{stem}_{self._tries[stem]}"
        self._taken.add(name)
        return name

    def each(self, wanted: Mapping[K, str]) -> dict[K, str]:
        """Names that can stay do so, before any other takes their place."""
        staying = {}
        for key, name in wanted.items():
            if self._clean(name) == name and name not in self._taken:
                staying[key] = self.one(name)
        return {key: staying[key] if key in staying else self.one(x) for key, x in wanted.items()}


def needs(reason: str, format: str, suffix: str) -> Refusal:
    """For a model that only the other format can hold."""
    return Refusal(
        reason,
        f"write a {format}, with a path that ends in {suffix}",
        f"write a {format}, with -o NAME{suffix}",
    )

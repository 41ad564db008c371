"""The three ways to a tail probability. Each is a list of engines, tried in turn."""

from typing import Any, Protocol

from gpjax._methods.independent.statistic import Statistic, Tails


class Engine(Protocol):
    """Hashable settings and one computation."""

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        """Both hypotheses' probability of y ≤ threshold. `data` is the method's own."""
        ...


class Method:
    """What the public functions ask of `Exact`, `Toys` and `Saddlepoint`."""

    def _engines(self, channels: int, width: int, expected: bool) -> tuple[Engine, ...]:
        """The engines for tables of this shape. Each takes over if the last was inaccurate."""
        raise NotImplementedError

    def _data(self) -> Any:
        """The arrays that the engines need. New values do not recompile."""
        return None

"""Failure as data, so that one bad point cannot end a batch."""

import enum

from gpjax._notices import Failed


class Status(enum.IntEnum):
    """Why a result is NaN. A result's `status` is an integer array of these codes.

    >>> Status(0)
    <Status.OK: 0>
    """

    OK = 0
    BAD_INPUT = 1
    TABLE_TOO_SMALL = 2
    TOO_FEW_TOYS = 3
    NOT_CONVERGED = 4
    INACCURATE = 5


_ADVICE = {
    Status.BAD_INPUT: ("an input is negative, not finite or out of range", "", ""),
    Status.TABLE_TOO_SMALL: (
        "the counts outgrow the table",
        "raise max_count, or leave it out where values are not traced",
        "add --asymptotic",
    ),
    Status.TOO_FEW_TOYS: (
        "too few toys fall in the tail",
        "use more toys, or Exact()",
        "give --toys a larger number",
    ),
    Status.NOT_CONVERGED: ("the search did not converge", "", ""),
    Status.INACCURATE: (
        "the method is too inaccurate here",
        "use Toys in place of Exact(), or Exact() in place of Saddlepoint()",
        "add --toys 100000, or --asymptotic",
    ),
}


def failure(status: Status, cause: str | None = None) -> Failed:
    """The warning for a status, with its usual cause and remedy unless the `cause` is known."""
    return Failed(status.name, *((cause,) if cause else _ADVICE[status]))

"""What a long analysis says while it runs. The command shows it, from the logger "gpjax"."""

import logging

logger = logging.getLogger("gpjax")


def note(text: str) -> None:
    """Something that the user should know of a result, though nothing is wrong."""
    logger.info("%s", text)


def stage(text: str, done: int = 0, total: int | None = None, quicker: str = "") -> None:
    """Name the work that starts now, how far it has come, and any flag that would shorten it."""
    logger.debug("%s", text, extra={"done": done, "total": total, "quicker": quicker})

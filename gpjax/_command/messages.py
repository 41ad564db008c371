"""What goes to standard error: one line for each message, and a progress bar on a terminal."""

import sys

_BAR = 30


def printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def described(message: object) -> str:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    return printable(" ".join(str(message).split()))


def say(kind: str, message: object) -> None:
    print(f"gpjax: {kind}: {described(message)}", file=sys.stderr)


def show_progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        bar = "#" * (_BAR * done // total)
        sys.stderr.write(f"\r[{bar:<{_BAR}}] {100 * done // total}%, {done}/{total} points")
        sys.stderr.flush()


def clear_progress() -> None:
    if sys.stderr.isatty():
        sys.stderr.write("\r" + " " * 2 * _BAR + "\r")
        sys.stderr.flush()

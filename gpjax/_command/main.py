"""The command's process: its set-up, warnings and exit codes. JAX is imported only to compute."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from gpjax._command.flags import parse


def main(argv: Sequence[str] | None = None, cached: bool = False) -> int:
    """Run the command, and return its exit code.

    `cached` is for a process of its own: it changes JAX's settings, and shows progress in a log.
    """
    options, said = parse(argv), set[str]()
    from gpjax._command.terminal import listening, say
    from gpjax._formats.notes import LimitNote

    files = any(vars(options).get(flag) is not None for flag in ("output", "plot", "hepdata"))

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if isinstance(message, LimitNote) and options.command not in ("limit", "scan", "report"):
            return
        # The limit and its band would give the same warning in turn.
        if not cache.handle_warning(message) and str(message) not in said:
            said.add(str(message))
            say("warning", message)

    with listening(files, signs_of_life=cached), warnings.catch_warnings():
        cache = importlib.import_module("gpjax._command.cache")
        command = importlib.import_module(f"gpjax._command.{options.command}")
        if cached:
            cache.enable()
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        try:
            return command.run(options)
        except BrokenPipeError:
            return 1
        except (OSError, ValueError, ImportError) as error:
            say("error", error)
    return 2


def run() -> NoReturn:
    """`main` as a process of its own."""
    # Python's handler would wait for compiled code to return.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The matrices are small, and OpenBLAS's idle threads would spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(2_000_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = main(cached=True)
    # Everything is written and closed; tearing JAX down would add a fifth to the run.
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(code)

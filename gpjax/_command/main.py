"""The command line: arguments, process set-up and exit codes. JAX is imported only to compute."""

import argparse
import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from gpjax import __version__
from gpjax._command.cache import keep_compiled_code


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpjax: error: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpjax", description="CLs upper limits for counting experiments.")
    parser.add_argument("--version", action="version", version=__version__)
    limit = parser.add_subparsers(dest="command", required=True).add_parser(
        "limit",
        help="set a limit from a table of channels",
        description="Print a table's best fit, observed limit and expected band.",
        epilog="Exit codes: 0 for success, 1 if a result failed, 2 for bad input.",
    )
    limit.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV or JSON with a row per channel and the columns signal and background;"
        " optionally name, background_sigma, signal_sigma and observed",
    )
    limit.add_argument("--cl", type=float, default=0.95, help="confidence level (default: 0.95)")
    limit.add_argument(
        "--prior", metavar="P", help="truncated_normal (default), normal, gamma or lognormal"
    )
    limit.add_argument("--toys", metavar="N", type=float, help="count N toys; the default is exact")
    limit.add_argument("--seed", metavar="K", type=int, help="seed for the toys (default: 0)")
    limit.add_argument("--json", action="store_true", help="print only JSON")
    limit.add_argument("--plot", metavar="OUT", help="draw CLs and its band, as PNG, PDF or SVG")
    return parser


def _say(kind: str, message: object) -> None:
    print(f"gpjax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.seed is not None and options.toys is None:
        parser.error("--seed is for toys; add --toys N")

    from gpjax._command.report import report

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        _say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        # A cache that is read-only or damaged costs time, and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            return 0 if report(options) else 1
        except BrokenPipeError:
            return 1
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, ImportError) as error:
            _say("error", error)
    return 2


def run() -> NoReturn:
    """`main` as a process of its own."""
    # Python's handler would wait for compiled code to return.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(2_000_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    keep_compiled_code()
    code = main()
    # Everything is written and closed; tearing JAX down would add a fifth to the run.
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(code)

"""The command line: arguments, process set-up and exit codes. JAX is imported only to compute."""

import argparse
import contextlib
import gc
import importlib
import math
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from gpjax import __version__
from gpjax._command.messages import say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpjax: error: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpjax", description="CLs upper limits for counting experiments.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    limit = commands.add_parser(
        "limit",
        help="set a limit from a table, a Combine datacard or a pyhf workspace",
        description="Print a model's best fit, observed limit and expected band.",
        epilog="Exit codes: 0 for success, 1 if a result failed, 2 for bad input.",
    )
    add = limit.add_argument
    add(
        "file",
        metavar="FILE",
        help="a datacard, a workspace, or a table (CSV, Markdown, LaTeX, JSON) with the columns"
        " signal and background, and optionally name, background_sigma, signal_sigma and observed",
    )
    add("--mass", metavar="M", type=_finite, help="the datacard's $MASS")
    add("--patch", metavar="FILE", action="append", help="a patch or patchset for the workspace")
    add("--point", metavar="NAME", help="a patchset's point, or one of a JSON table's signals")
    _add_common(limit)
    add("--json", action="store_true", help="print only JSON")
    add("--plot", metavar="OUT", help="draw CLs and its band, as PNG, PDF or SVG")

    scan = commands.add_parser(
        "scan",
        help="set limits at many masses, for a figure and for HEPData",
        description="Print a row of limits for each point. A point's x is its --mass, or its"
        " patch's first value, or else the last number in its path.",
        epilog="Exit codes: 0 for success, 1 if any point failed, 2 for bad arguments.",
    )
    add = scan.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("files", metavar="FILE", nargs="+", help="whatever gpjax limit takes")
    add("--mass", metavar="M", type=_finite, help="masses for one file, or one for each", **several)
    add("--patch", metavar="FILE", help="a patchset, or a patch for each point", **several)
    add("--point", metavar="NAME", help="these points of the patchset only", **several)
    _add_common(scan)
    add("--json", action="store_true", help="print one JSON object for each point")
    add("--label", metavar="TEXT", action="append", help='name of x, such as "Mass [GeV]"; then y')
    add("--plot", metavar="OUT", help="draw the band, or a map over two masses; PNG, PDF or SVG")
    add("--hepdata", metavar="FOLDER", help="write a HEPData submission")
    return parser


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--measurement", metavar="NAME", help="the workspace's measurement (default: its first)")
    add("--prior", metavar="P", help="truncated_normal (default), normal, gamma or lognormal")
    add("--cl", type=float, default=0.95, help="confidence level (default: 0.95)")
    add("--toys", metavar="N", type=float, help="count N toys; the default is exact")
    add("--seed", metavar="K", type=int, help="seed for the toys (default: 0)")
    add(
        "--statistic",
        choices=("marginal", "nominal", "profile"),
        help="for the toys: the paper's Q (default), TLimit's and LEP's, or the LHC's",
    )
    add("--asymptotic", action="store_true", help="the profile statistic's formulae, as in pyhf")


def _finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _conflict(options: argparse.Namespace) -> str | None:
    if not 0 < options.cl < 1:
        return f"cl is {options.cl:.12g}: give a fraction between 0 and 1, such as 0.95 for 95%"
    if options.asymptotic and options.toys is not None:
        return "--asymptotic uses no toys; give it or --statistic profile --toys N"
    if options.asymptotic and options.statistic not in (None, "profile"):
        return f"--asymptotic is for the profile statistic, not --statistic {options.statistic}"
    if options.seed is not None and options.toys is None:
        return "--seed is for toys; add --toys N"
    if options.toys is None and not options.asymptotic:
        if options.statistic == "profile":
            return "--statistic profile needs a method; add --toys N, or --asymptotic"
        if options.statistic == "nominal":
            return "--statistic nominal is for toys; add --toys N, such as --toys 100000"
    if options.command == "limit" and len(options.patch or ()) > 1:
        return "--patch is given twice; join the patches' operations in one file"
    if options.command == "scan" and not all(map(str.strip, options.label or ())):
        return '--label is empty; give a name such as "Mass [GeV]"'
    return None


def main(argv: Sequence[str] | None = None, cached: bool = False) -> int:
    """Run the command, and return its exit code. `cached` changes the process's JAX settings."""
    parser = _parser()
    options = parser.parse_args(argv)
    if conflict := _conflict(options):
        parser.error(conflict)
    options.statistic = "profile" if options.asymptotic else options.statistic or "marginal"
    command = importlib.import_module(f"gpjax._command.{options.command}")
    cache = importlib.import_module("gpjax._command.cache")
    if cached:
        cache.keep_compiled_code()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if not cache.mended(message):
            say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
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

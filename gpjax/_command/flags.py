"""The command line's arguments, and the conflicts among them."""

import argparse
import contextlib
import math
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from gpjax import __version__

_FILE = (
    "a datacard, a workspace, or a table (CSV, Markdown, LaTeX, JSON) with the columns signal and"
    " background, and optionally name, background_sigma, signal_sigma and observed. It may be"
    " packed, or in an archive. Several files are combined, and label=FILE names one"
)
_DEFAULT = (
    "The default is the marginal likelihood ratio, summed over outcomes; or toys of it if the sum"
    " is too inaccurate; or else --asymptotic."
)
_EXIT_CODES = "Exit codes: 0 for success, 1 if a result failed, 2 for bad input."
_SHORTENED = {
    **dict.fromkeys(("--a", "--as"), "--asymptotic"),
    **dict.fromkeys(("--ma", "--mas"), "--mass"),
    "--me": "--measurement",
    "--pa": "--patch",
    "--po": "--point",
}
_SHORTENED_IN = {
    "limit": {"--b": "--bayesian"},
    "fit": {"--b": "--background-only"},
}


class _FlagParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpjax: error: {message}\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    words = list(sys.argv[1:] if argv is None else argv)
    options, rest = parser.parse_known_args(_spelled_out(words))
    # A file may follow another file's flags. In a scan it would be taken for a flag's value.
    if rest and (options.command == "scan" or any(x.startswith("-") for x in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.files += rest
    options.arguments = words
    if options.command == "significance" and options.toys is not None:
        options.statistic = options.statistic or "profile"
    if options.command == "scan" and options.global_toys:
        options.significance = True
    if conflict := _conflict(options):
        parser.error(conflict)
    return options


def _spelled_out(words: list[str]) -> list[str]:
    """With the shortened flags in full that stood for one flag before others began alike."""
    end = words.index("--") if "--" in words else len(words)
    shortened = _SHORTENED | _SHORTENED_IN.get(words[0] if words else "", {})
    parts = (word.partition("=") for word in words[:end])
    return [shortened.get(flag, flag) + sign + value for flag, sign, value in parts] + words[end:]


def _parser() -> argparse.ArgumentParser:
    parser = _FlagParser(prog="gpjax", description="CLs upper limits for counting experiments.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    limit = commands.add_parser(
        "limit",
        help="set a limit from tables, Combine datacards or pyhf workspaces",
        description="Print a model's best fit, observed limit and expected band.",
        epilog=_EXIT_CODES,
    )
    _add_files(limit)
    _add_method(limit, _DEFAULT)
    add = limit.add_argument
    add("--bayesian", action="store_true", help="the credible limit, with a flat prior on s")
    add("--json", action="store_true", help="print only JSON")
    add("--plot", metavar="OUT", help="draw CLs and its band, as PNG, PDF or SVG")

    scan = commands.add_parser(
        "scan",
        help="set limits at many masses, for a figure and for HEPData",
        description="Print a row of limits for each point. A point's x is its --mass, or its"
        " patch's first value, or else the one number that varies among the paths. Two numbers"
        " that vary over a plane give a map.",
        epilog="Exit codes: 0 for success, 1 if any point failed, 2 for bad arguments.",
    )
    add = scan.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("files", metavar="FILE", nargs="+", help="a file for each point, or one published archive")
    add("--mass", metavar="M", type=_finite, help="masses for one card, or each x", **several)
    add(
        "--patch",
        metavar="FILE",
        help="a patchset, or a patch for each point, or a folder of those",
        **several,
    )
    add("--point", metavar="NAME", help="these points of the patchset only", **several)
    add("--signals", metavar="TABLE", help="a row for each point: masses, then yields by channel")
    _add_model(scan)
    _add_method(scan, f"{_DEFAULT} All points have one statistic.")
    add("--json", action="store_true", help="print one JSON object for each point")
    add("--significance", action="store_true", help="add the local z, and draw that with --plot")
    add("--global-toys", metavar="N", type=_toy_count, help="add the global z, from N toys")
    add("--label", metavar="TEXT", action="append", help='name of x, such as "Mass [GeV]"; then y')
    add("--plot", metavar="OUT", help="draw the band, or a map over two masses; PNG, PDF or SVG")
    add("--hepdata", metavar="FOLDER", help="write a HEPData submission")

    interval = commands.add_parser(
        "interval",
        help="set Feldman and Cousins' interval, for when there may be a signal",
        description="Print the unified confidence interval for s.",
        epilog=_EXIT_CODES,
    )
    _add_files(interval)
    _add_method(
        interval, "The default is exact for independent channels, and otherwise --asymptotic."
    )
    interval.add_argument("--json", action="store_true", help="print only JSON")

    significance = commands.add_parser(
        "significance",
        help="give the significance of an excess, and the one to expect",
        description="Print the discovery p-value, its z, and the median z of a signal with s = 1.",
        epilog=_EXIT_CODES,
    )
    _add_files(significance)
    _add_method(
        significance, "The default is --asymptotic. Toys are profile toys by default.", False
    )
    significance.add_argument("--json", action="store_true", help="print only JSON")

    fit = commands.add_parser(
        "fit",
        help="fit the profile likelihood, and list the pulls",
        description="Print each parameter of interest with its interval, the goodness of fit,"
        " and the other parameters, with the largest pulls first. Here s may be negative.",
        epilog=_EXIT_CODES,
    )
    _add_files(fit)
    add = fit.add_argument
    add("--background-only", action="store_true", help="hold s at zero")
    add("--impacts", action="store_true", help="add how far each parameter's error moves s")
    add("--breakdown", action="store_true", help="split the error of s among groups of nuisances")
    add(
        "--parameter",
        metavar="NAME",
        action="append",
        help="a parameter to list first, for --impacts and --plot; give it twice for contours",
    )
    add(
        "--plot", metavar="OUT", help="draw the likelihood of one parameter, or the contours of two"
    )
    add("--json", action="store_true", help="print only JSON")

    report = commands.add_parser(
        "report",
        help="write one page with the limit and the evidence around it",
        description="Write a self-contained HTML page: the limit, what deserves a look, the fitted"
        " yields, pulls, impacts and correlations, and a check of the asymptotic formulae.",
        epilog="Exit codes: 0 for success, 1 if a part of the page failed, 2 for bad input.",
    )
    _add_files(report)
    _add_method(report, _DEFAULT)
    add = report.add_argument
    add("-o", "--output", metavar="PAGE", required=True, help="the page, such as report.html")
    add(
        "--check-toys",
        metavar="N",
        type=_toy_count,
        help="toys for the check of the formulae, or 0 for none (default: by the model's size)",
    )
    convert = commands.add_parser(
        "convert",
        help="write the model as a workspace or a datacard",
        description="Write the model that the files make, after any flag that edits it.",
        epilog="Exit codes: 0 for success, 2 for bad input.",
    )
    _add_files(convert)
    convert.set_defaults(parameter=None)
    add = convert.add_argument
    add("-o", "--output", metavar="OUT", required=True, help="a .json workspace or a .txt datacard")
    add("--format", choices=("workspace", "datacard"), help="the format, whatever the name ends in")

    for command in (limit, scan, interval, fit, report):
        _add_scale(command, table=command is scan)
    return parser


def _add_scale(parser: argparse.ArgumentParser, table: bool) -> None:
    about = "what s = 1 is, such as the cross section" + "; or a file of masses and those" * table
    parser.add_argument("--scale", metavar="X", type=_scale if table else _positive, help=about)
    parser.add_argument("--unit", metavar="TEXT", help="the unit of --scale, such as pb")


def _add_files(parser: argparse.ArgumentParser) -> None:
    """The flags that make one model of one or more files."""
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help=_FILE)
    add("--mass", metavar="M", type=_finite, help="the datacard's $MASS")
    add(
        "--patch",
        metavar="FILE",
        action="append",
        help="a patch or patchset for the workspace; label=FILE gives it to one part",
    )
    add("--point", metavar="NAME", help="a patchset's point, or one of a JSON table's signals")
    _add_model(parser)
    add(
        "--separate",
        metavar="NAMES",
        type=_names,
        action="extend",
        help="parameters that the files do not share, though they have one name",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--member", metavar="NAME", help="one of an archive's likelihoods, by a part of its path")
    add("--measurement", metavar="NAME", help="the workspace's measurement (default: its first)")
    add("--prior", metavar="P", help="truncated_normal (default), normal, gamma or lognormal")
    add(
        "--poi",
        metavar="PATTERN=FORMULA",
        type=_factor,
        action="append",
        help="a factor on the processes that match, such as ggH=r_ggH or 'sr*/tt*=1+2*c+c**2'",
    )
    add(
        "--range",
        metavar="NAME=LOW,HIGH",
        type=_range,
        action="append",
        help="bounds for a parameter, group or pattern; an empty end stays as it is",
    )
    add(
        "--freeze",
        metavar="WHAT",
        type=_held,
        action="extend",
        help="parameters, groups or patterns to hold, such as 'theory,CMS_*,lumi=1'",
    )
    add(
        "--only",
        metavar="CHANNELS",
        type=_names,
        action="extend",
        help="channels or patterns to keep, such as 'ee,sr_*'",
    )
    add(
        "--mask",
        metavar="CHANNELS",
        type=_names,
        action="extend",
        help="channels or patterns that fits ignore, and still predict",
    )
    add("--blind", action="store_true", help="hide the observed counts; with --mask, only those")
    add("--asimov", metavar="S", type=_finite, help="the data become the expectation at s = S")


def _add_method(parser: argparse.ArgumentParser, about: str, level: bool = True) -> None:
    add = parser.add_argument_group("method", about).add_argument
    parser.set_defaults(cl=0.95)
    if level:
        add("--cl", type=float, default=0.95, help="confidence level (default: 0.95)")
    add("--parameter", metavar="NAME", help="the parameter to test, where there are several")
    add("--toys", metavar="N", type=float, help="count N toys")
    add("--seed", metavar="K", type=int, help="seed for the toys (default: 0)")
    add(
        "--statistic",
        choices=("marginal", "nominal", "profile"),
        help="for the toys: the marginal likelihood ratio (default), TLimit's and LEP's, or the"
        " LHC's",
    )
    add("--asymptotic", action="store_true", help="the profile statistic's formulae, as in pyhf")


def _finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _positive(text: str) -> float:
    if (value := _finite(text)) > 0:
        return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _scale(text: str) -> float | str:
    """A number, or else a file's path."""
    try:
        float(text)
    except ValueError:
        return text
    return _positive(text)


def _toy_count(text: str) -> int:
    if (count := _finite(text)) % 1 or not 0 <= count <= 1e13:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 1e13")
    return int(count)


def _names(text: str) -> list[str]:
    if names := list(filter(None, map(str.strip, text.split(",")))):
        return names
    raise argparse.ArgumentTypeError("give names or patterns, separated by commas")


def _held(text: str) -> list[str | dict[str, float]]:
    """The arguments of `Model.freeze`."""
    items = (item.rpartition("=") for item in _names(text))
    return [{name.strip(): _finite(last)} if equals else last for name, equals, last in items]


def _factor(text: str) -> tuple[str, str]:
    pattern, _, formula = map(str.strip, text.partition("="))
    if pattern and formula:
        return pattern, formula
    raise argparse.ArgumentTypeError(f"{text!r} is not PATTERN=FORMULA, such as ggH=r_ggH")


def _range(text: str) -> tuple[str, tuple[float | None, ...]]:
    """An item for `Model.with_ranges`."""
    name, _, ends = map(str.strip, text.rpartition("="))
    with contextlib.suppress(ValueError):
        bounds = tuple(float(end) if end.strip() else None for end in ends.split(","))
        if name and len(bounds) == 2:
            return name, bounds
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW,HIGH, such as s=0,20")


def _conflict(options: argparse.Namespace) -> str | None:
    if options.command == "scan" and not all(map(str.strip, options.label or ())):
        return '--label is empty; give a name such as "Mass [GeV]"'
    if vars(options).get("signals") and (
        options.files[1:] or options.patch or options.mass or options.point
    ):
        return "--signals takes one background; leave out --patch, --point, --mass and other files"
    if vars(options).get("unit") is not None and options.scale is None:
        return "--unit is that of --scale; add --scale X, or --scale 1 if the signal is one unit"
    if options.command == "convert":
        return None
    if options.command == "fit":
        for flag in (
            ("impacts", "breakdown", "plot", "parameter") if options.background_only else ()
        ):
            if getattr(options, flag):
                return f"--{flag} is about s, which --background-only holds at zero"
        return None
    if not 0 < options.cl < 1:
        return f"cl is {options.cl:.12g}: give a fraction between 0 and 1, such as 0.95 for 95%"
    if options.command == "limit" and options.bayesian:
        for flag in ("toys", "seed", "statistic", "asymptotic", "plot"):
            if (value := getattr(options, flag)) is not None and value is not False:
                return f"--{flag} is for CLs limits; leave it or --bayesian out"
    if options.command == "interval" and options.statistic == "nominal":
        return "an interval has no nominal statistic; give marginal or profile"
    if options.asymptotic and options.toys is not None:
        return "--asymptotic uses no toys; give it or --statistic profile --toys N"
    if options.asymptotic and options.statistic not in (None, "profile"):
        return f"--asymptotic is for the profile statistic, not --statistic {options.statistic}"
    other_toys = options.command == "report" or vars(options).get("global_toys")
    if options.seed is not None and options.toys is None and not other_toys:
        return "--seed is for toys; add --toys N"
    if options.toys is None and not options.asymptotic:
        if options.statistic == "profile":
            return "--statistic profile needs a method; add --toys N, or --asymptotic"
        if options.statistic == "nominal":
            return "--statistic nominal is for toys; add --toys N, such as --toys 100000"
    return None

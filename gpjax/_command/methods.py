"""The method that the flags ask for."""

import argparse
import sys

import gpjax
from gpjax._analysis.choice import Method
from gpjax._analysis.limits import Question


def asked(options: argparse.Namespace, progress: bool = True) -> Method | None:
    """None if no flag chooses a method. Toys may show their `progress` on a terminal."""
    if options.asymptotic:
        return gpjax.Asymptotic()
    if options.toys is not None:
        statistic, bar = options.statistic or "marginal", progress and sys.stderr.isatty()
        return gpjax.Toys(options.toys, options.seed or 0, statistic=statistic, progress=bar)
    return gpjax.Exact() if options.statistic else None


def question(options: argparse.Namespace) -> Question:
    return Question(options.cl, options.parameter)

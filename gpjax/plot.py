"""Figures, on matplotlib: install the `plot` extra. Each draws on `ax`, or anew, and returns it."""

from gpjax._figures.belt import belt
from gpjax._figures.distributions import distributions
from gpjax._figures.likelihood import contours, scan
from gpjax._figures.limits import cls, neg2logq
from gpjax._figures.parameters import correlations, impacts, pulls
from gpjax._figures.scans import brazil, exclusion, significance
from gpjax._figures.yields import yields

__all__ = [
    "belt",
    "brazil",
    "cls",
    "contours",
    "correlations",
    "distributions",
    "exclusion",
    "impacts",
    "neg2logq",
    "pulls",
    "scan",
    "significance",
    "yields",
]

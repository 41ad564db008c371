"""Figures, on matplotlib: install the `plot` extra. Each draws on `ax`, or anew, and returns it."""

from gpjax._figures.limits import brazil, cls, distributions, neg2logq

__all__ = ["brazil", "cls", "distributions", "neg2logq"]

"""Random parameters of interest for a card, as `parametrize` takes them."""

from typing import NamedTuple

import numpy as np


class Signals(NamedTuple):
    """A factor is text, or a function that works in NumPy and in JAX. A limit is on `tested`."""

    factors: dict
    pois: dict[str, tuple[float, float, float]]
    tested: str


def two_strengths(rng, channels):
    lowest = rng.choice([0.0, -50.0])
    pois = {"r_sig": (1.0, -50.0, 100.0), "r_other": (1.0, lowest, 100.0)}
    return Signals({"sig": "r_sig", "other": "r_other"}, pois, "r_sig")


def coefficient(rng, channels):
    """An effective theory's quadratic, which stays positive and has two minima as a rule."""
    square = rng.uniform(0.7, 1.3, channels)
    linear = 2 * np.sqrt(square) * rng.uniform(0.5, 0.95, channels)
    return Signals({"sig": lambda c: 1 + linear * c + square * c**2}, {"c": (0, -12, 10)}, "c")


def quadratic_text(rng, channels):
    return Signals({"sig": "1+1.6*c+c*c"}, {"c": (0, -12, 10)}, "c")


def interference(rng, channels):
    factors = {"sig": "mu-sqrt(mu)", "other": "sqrt(mu)", "top": "1-sqrt(mu)"}
    return Signals(factors, {"mu": (1.0, 0.0, 200.0)}, "mu")

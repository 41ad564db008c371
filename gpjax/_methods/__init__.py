"""Tail probabilities: each method gives calculators, which the limit search runs."""

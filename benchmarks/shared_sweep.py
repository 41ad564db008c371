"""Is the error of `Exact()` honest for shared models? Usage: shared_sweep.py [MODELS [FIRST]]

Each seeded model gives its observed limit and one edge of its band. Four in five have one to three
channels, and are checked by brute force. The rest have eight channels with up to thousands of
events, and nuisances that each touch one; they are checked against the independent model.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import gpjax

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from shared_oracle import random_case, twins

CHANNELS = (1, 2, 2, 3, 8)


def check(seed: int) -> list[tuple[float, bool]]:
    """For the two limits: the relative error, and whether the truth is within twice it."""
    channels, sigma = CHANNELS[seed % 5], seed // 5 % 5 - 2

    def limits(model: gpjax.Model) -> list[tuple[float, float]]:
        both = gpjax.upper_limit(model, counts), gpjax.expected_limit(model, sigmas=sigma)
        return [(float(limit.value), float(limit.error)) for limit in both]

    if channels > 3:
        model, alone, counts = twins(seed, channels)
        pairs = zip(limits(model), limits(alone), strict=True)
        return [
            (e / s, abs(s - true) <= 2 * np.hypot(e, e_true)) for (s, e), (true, e_true) in pairs
        ]
    case, counts = random_case(seed, channels)
    return [
        (error / s, s > 0 and case.brackets(s, 2 * error, counts, k))
        for (s, error), k in zip(limits(case.model()), (None, sigma), strict=True)
    ]


def main(models: int = 200, first: int = 0) -> None:
    warnings.simplefilter("ignore")
    results = []
    for seed in range(first, first + models):
        results.append(check(seed))
        for name, (error, honest) in zip(("observed", "expected"), results[-1], strict=True):
            if not honest or error > 0.01:
                verdict = "within" if honest else "NOT within"
                print(f"seed {seed}, {name}: {verdict} twice its error of {error:.3%}", flush=True)
    for name, (errors, honest) in zip(
        ("Observed", "Expected"), np.transpose(results, (1, 2, 0)), strict=True
    ):
        print(
            f"{name}: {honest.sum():.0f} of {models} within twice the error; "
            f"{np.isnan(errors).sum()} failed; median error {np.nanmedian(errors):.3%}, "
            f"largest {np.nanmax(errors):.2%}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""What a pyhf user runs for the five-channel table: asymptotic observed and expected limits."""

import numpy as np
import pyhf

# s is in units of 100 events, so that the limit falls in pyhf's default range of 0 to 10.
UNIT = 100
SIGNAL = UNIT * np.array([0.034, 0.019, 0.026, 0.020, 0.006])
MODEL = pyhf.simplemodels.uncorrelated_background(
    SIGNAL.tolist(), [6.7, 5.0, 11.2, 10.4, 4.3], [2.0, 1.7, 2.5, 2.6, 1.4]
)
DATA = [8, 6, 10, 12, 4, *MODEL.config.auxdata]


def limits() -> tuple:
    """At 95%. Without a scan, pyhf 0.7.6 ignores any other `level`."""
    return pyhf.infer.intervals.upper_limits.upper_limit(DATA, MODEL)


if __name__ == "__main__":
    print(limits())

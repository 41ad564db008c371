"""A few dozen of the sweep's models. `make sweep` runs a thousand."""

import pytest

from tests.sweep.cases import STRUCTURES, structure_of
from tests.sweep.compare import FLAT, compare

QUICK = ["flat priors", "abcd", "square root", "templates", "every modifier", "two strengths"]
SLOW = ["cards joined", "a masked card", "a coefficient"]


def faults(seed, folder):
    return [(seed, finding) for finding in compare(seed, folder) if finding.verdict != FLAT]


@pytest.mark.parametrize(
    "structure", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_gpjax_agrees_with_the_oracle(structure, tmp_path):
    seeds = [seed for seed in range(6 * len(STRUCTURES)) if structure_of(seed) == structure]
    assert not [x for seed in seeds for x in faults(seed, tmp_path)]

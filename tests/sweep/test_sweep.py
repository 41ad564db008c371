"""A few dozen of the sweep's models. `make sweep` runs a thousand."""

import pytest

from tests.sweep.cases import STRUCTURES, structure_of
from tests.sweep.compare import FLAT, compare

QUICK = ["flat priors", "abcd", "square root", "templates", "every modifier", "two strengths"]
SLOW = ["cards joined", "a masked card", "a coefficient"]


@pytest.mark.parametrize(
    "structure", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_gpjax_agrees_with_the_oracle(structure, tmp_path):
    seeds = [seed for seed in range(6 * len(STRUCTURES)) if structure_of(seed) == structure]
    findings = [(seed, finding) for seed in seeds for finding in compare(seed, tmp_path)]
    assert not [(seed, finding) for seed, finding in findings if finding.verdict != FLAT]

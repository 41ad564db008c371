"""The back end for spey, beside spey-pyhf's."""

import copy
import json
import subprocess
import sys
import tomllib
import warnings
from importlib.metadata import EntryPoint

import numpy as np
import pytest
import spey
from oracle import ROOT, close
from spey import ExpectationType

GROUP = "spey.backend.plugins"
# So that the peer's own fits are good to well under the tolerance.
TIGHT = {"ftol": 1e-12}


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def channel(name, top, fakes):
    shared = [
        modifier("top_rate", "normfactor"),
        modifier(f"mc_{name}", "staterror", [0.08 * x for x in top]),
    ]
    jets = [modifier("jets", "normsys", {"hi": 1.25, "lo": 0.85})]
    samples = {"top": (top, shared), "fakes": (fakes, jets)}
    listed = [{"name": k, "data": x, "modifiers": m} for k, (x, m) in samples.items()]
    return {"name": name, "samples": listed}


def background(counts):
    yields = {"sr": ([12, 5], [4, 2]), "vr": ([30], [9]), "cr": ([90], [10])}
    settings = [{"name": "top_rate", "inits": [1.1]}]
    return {
        "channels": [channel(name, *x) for name, x in yields.items()],
        "observations": [
            {"name": k, "data": n} for k, n in zip(yields, (counts, [35], [112]), strict=True)
        ],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": settings}}],
        "version": "1.0.0",
    }


def patch(signal):
    """It also removes the validation region."""
    modifiers = [modifier("mu", "normfactor"), modifier("jets", "normsys", {"hi": 1.1, "lo": 0.9})]
    sample = {"name": "signal", "data": signal, "modifiers": modifiers}
    return [
        {"op": "add", "path": "/channels/0/samples/0", "value": sample},
        {"op": "remove", "path": "/channels/1"},
    ]


def ours(**arguments):
    """Through the entry point that the package declares."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    backend = EntryPoint("gpjax", declared[GROUP]["gpjax"], GROUP).load()
    assert backend.name == "gpjax"
    return spey.statistical_model_wrapper(backend)(analysis="search", **arguments)


def both(counts):
    arguments = {"signal_patch": patch([3.0, 4.0]), "background_only_model": background(counts)}
    with warnings.catch_warnings(action="ignore"):
        return ours(**arguments), spey.get_backend("pyhf")(**copy.deepcopy(arguments))


@pytest.fixture(scope="module", params=[[24, 12], [13, 4]], ids=["excess", "deficit"])
def pair(request):
    return both(request.param)


@pytest.mark.filterwarnings("ignore:::pyhf", "ignore:::spey", "ignore:::scipy")
class TestBesidePyhf:
    @pytest.mark.parametrize("expected", list(ExpectationType), ids=str)
    @pytest.mark.slow
    def test_limits(self, pair, expected):
        found = pair[0].poi_upper_limit(expected)
        close(found, pair[1].poi_upper_limit(expected, optimiser_arguments=TIGHT), 1e-3)
        close(*(x.exclusion_confidence_level(1.5, expected, **TIGHT) for x in pair), 0, 2e-4)

    def test_fits_and_significance(self, pair):
        for negative in (True, False):
            s, nll = zip(
                *(x.maximize_likelihood(allow_negative_signal=negative, **TIGHT) for x in pair),
                strict=True,
            )
            close(*s, 0, 1e-3)
            close(
                *(x.likelihood(2.0, **TIGHT) - least for x, least in zip(pair, nll, strict=True)),
                1e-4,
            )
        close(*(x.significance(**TIGHT)[:2] for x in pair), 0, 2e-3)

    def test_what_is_left_to_speys_optimiser(self, pair):
        rises = [
            x.likelihood({0 if x is pair[0] else "mu": 1.0, "jets": 1.0}, **TIGHT)
            - x.likelihood(1.0, **TIGHT)
            for x in pair
        ]
        close(*rises, 1e-3)
        asimov = pair[0].generate_asimov_data(**TIGHT)
        close(pair[0].likelihood(1.0, data=asimov), pair[0].asimov_likelihood(1.0), 1e-3)


def test_a_file_and_a_signal_of_zero(tmp_path):
    (tmp_path / "background.json").write_text(json.dumps(background([13, 4])))
    given = {"background_only_model": str(tmp_path / "background.json")}
    assert ours(signal_patch=patch([3.0, 4.0]), **given).is_alive
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert ours(signal_patch=patch([0.0, 0.0]), **given).poi_upper_limit() == np.inf


def test_gpjax_does_not_import_spey():
    script = "import sys; from gpjax import *; sys.exit('spey' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)

"""Many signals on one background, against pyhf, one-by-one calls and closed forms."""

import copy
import json
import os

import numpy as np
import pyhf
import pytest
from oracle import ROOT, close
from processes import in_two_processes, python
from scipy import stats

import gpjax
from gpjax import Status
from gpjax.nuisances import PerChannel, Scale

pytestmark = pytest.mark.usefixtures("x64")
ASYMPTOTIC = gpjax.Asymptotic()
FULL = json.loads((ROOT / "examples/workspace.json").read_text())
SIGNALS = np.array([[4, 3, 1, 0], [0, 0, 0, 0], [1, 2, 6, 0.5], [1, np.nan, 1, 1], [9, -0.5, 0, 0]])
ERRORS = 0.2 * abs(np.nan_to_num(SIGNALS)) + 0.1
GOOD = [0, 2, 4]


def patched(signal, theory):
    """The workspace with this signal in place of its own."""
    spec, values = copy.deepcopy(FULL), iter(signal.tolist())
    for channel in spec["channels"]:
        samples = [x for x in channel["samples"] if all(m["name"] != "mu" for m in x["modifiers"])]
        modifiers = [
            {"name": "mu", "type": "normfactor", "data": None},
            {"name": "theory", "type": "normsys", "data": {"hi": theory, "lo": 1 / theory}},
        ]
        data = [next(values) for _ in samples[0]["data"]]
        channel["samples"] = [*samples, {"name": "new", "data": data, "modifiers": modifiers}]
    return spec


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver")
@pytest.mark.slow
def test_each_row_is_the_limit_of_its_own_workspace():
    (model, observed), theory = gpjax.read(FULL), np.array([1.3, 1.1, 1.05, 1.1, 1.2])
    nuisances = {"theory": Scale({"signal": theory[:, None]})}
    with pytest.warns(RuntimeWarning, match="BAD_INPUT.* row 3"):
        found = gpjax.scan_signals(model, observed, SIGNALS, nuisances=nuisances, cl=0.9)
    assert found.status.tolist() == [0, 0, 0, Status.BAD_INPUT, 0]
    assert found.x.tolist() == [0, 1, 2, 3, 4] and np.isnan(found.expected[3]).all()
    assert np.isposinf(found.expected[1]).all() and (found.limit[1], found.cls[1]) == (np.inf, 1)
    for row in GOOD:
        spec = patched(SIGNALS[row], theory[row])
        own, how = gpjax.read(spec)[0], {"method": ASYMPTOTIC}
        limit = gpjax.upper_limit(own, observed, cl=0.9, **how)
        close([found.limit[row], found.best_fit[row]], [limit.value, limit.best_fit], 1e-4, 1e-7)
        band = gpjax.expected_limit(own, observed=observed, cl=0.9, **how)
        close(found.expected[row], band.value, 1e-4)
        close(found.z[row], gpjax.significance(own, observed, **how).z, 1e-4)
    peer = pyhf.Workspace(patched(SIGNALS[0], theory[0]))
    cls, band = pyhf.infer.hypotest(
        1, peer.data(peer.model()), peer.model(), return_expected_set=True
    )
    close([found.cls[0], *found.expected_cls[0]], [cls, *band], 2e-3)


@pytest.mark.slow
def test_errors_for_each_row_in_a_blind_scan_of_several_blocks():
    model, signals, errors = gpjax.read(FULL)[0], SIGNALS[GOOD * 100], ERRORS[GOOD * 100]
    x = np.arange(600.0).reshape(-1, 2)
    found = gpjax.scan_signals(
        model, None, signals, x=x, nuisances={"mc": PerChannel({"signal": errors})}
    )
    assert np.isnan([found.limit, found.cls, found.z]).all() and not found.status.any()
    for row in (0, 298, 299):
        own = model.with_signal(signals[row], {"mc": PerChannel({"signal": errors[row]})})
        close(found.expected[row], gpjax.expected_limit(own, method=ASYMPTOTIC).value, 1e-4)


def test_another_method():
    found = gpjax.scan_signals(gpjax.Model(1, 3), 0, [[1], [2], [0]], method=gpjax.Exact())
    close(found.limit[:2], [np.log(20), np.log(20) / 2], 1e-6)
    assert found.limit[2] == np.inf


ON_A_MESH = """
import sys, jax, numpy as np
if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
import gpjax
signals = np.random.default_rng(0).uniform(1, 9, (37, 2))
given = gpjax.Model(1, [50, 20], [5, 3]), [48, 22], signals
found = gpjax.scan_signals(*given, mesh=jax.make_mesh((jax.device_count(),), ("rows",)))
for row in (0, 20, 36):
    own = gpjax.Model(signals[row], [50, 20], [5, 3])
    limit = gpjax.upper_limit(own, [48, 22], method=gpjax.Asymptotic()).value
    np.testing.assert_allclose(np.asarray(found.limit)[row], limit, rtol=1e-4)
print(jax.device_count())
"""


@pytest.mark.slow
def test_rows_on_several_devices():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    assert python("-c", ON_A_MESH, XLA_FLAGS=flags).split() == ["3"]


@pytest.mark.slow
def test_rows_in_two_processes():
    assert in_two_processes("-c", ON_A_MESH).split().count("2") >= 2


def test_the_global_significance_of_independent_bins():
    """Each signal fills one bin, so the largest q₀ is that of the largest count."""
    signals, toys = np.insert(np.eye(4), 1, 0, axis=0), gpjax.Toys(20_000, 0, statistic="profile")
    found = gpjax.global_significance(
        gpjax.Model(1, [20.0] * 4), [18, 21, 31, 25], signals, method=toys
    )
    close(found.p, 1 - stats.poisson.cdf(30, 20) ** 4, 0, 4 * float(found.error))
    close(found.z, stats.norm.isf(float(found.p)), 1e-6)
    close(found.local_z, np.sqrt(2 * (31 * np.log(31 / 20) - 11)), 1e-7)
    assert found.index == 3 and found.error < 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": [1, 2]}, "a row for each point"),
        ({"x": [1, 2, 3]}, "x has shape"),
        ({"nuisances": {"n": Scale({"signal": np.ones((3, 2))})}}, "as signals is"),
        ({"nuisances": {"n": Scale({"top": 1.1})}}, "not a process"),
        ({"mesh": 2}, "jax.sharding.Mesh"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gpjax.scan_signals(gpjax.Model(1, [5, 3]), [4, 4], **{"signals": [[1, 2]]} | options)

import resource
import sys

import numpy as np
import pytest
from oracle import close
from submissions import accepted

import gpjax
from gpjax._formats import hepdata
from gpjax._formats.band import Band

BAND = [[1, 2, 3, 4.5, 7], [2, 4, 6, 9, 14]]


def test_errors_are_offsets_and_rows_are_in_order_of_x(tmp_path):
    gpjax.write_hepdata(tmp_path / "a/b", [300, 200], BAND, [3.5, 5e-8], label="Mass [GeV]")
    table = accepted(tmp_path / "a/b")
    assert table["independent_variables"] == [
        {"header": {"name": "Mass", "units": "GeV"}, "values": [{"value": 200}, {"value": 300}]}
    ]
    observed, expected = table["dependent_variables"]
    assert observed["values"] == [{"value": 5e-8}, {"value": 3.5}]
    assert expected["values"][1] == {
        "value": 3,
        "errors": [
            {"label": "1 s.d.", "asymerror": {"minus": -1, "plus": 1.5}},
            {"label": "2 s.d.", "asymerror": {"minus": -2, "plus": 4}},
        ],
    }


def test_a_blind_scan_with_collapsed_and_failed_bands(tmp_path):
    band = [[3] * 5, [3, 3, 3, 3, 4], [np.nan] * 5, [np.nan, 2, 3, 4, 5]]
    gpjax.write_hepdata(tmp_path, [1, 2, 3, 4], band)
    (expected,) = accepted(tmp_path)["dependent_variables"]
    assert [row["value"] for row in expected["values"]] == [3, 3, "-", 3]
    assert [len(row.get("errors", ())) for row in expected["values"]] == [0, 2, 0, 1]


def test_results_give_their_confidence_level(tmp_path):
    model = gpjax.Model(1, 5.5)
    band, limit = gpjax.expected_limit(model, cl=0.9), gpjax.upper_limit(model, 6, cl=0.9)
    gpjax.write_hepdata(tmp_path, [1], [band], [limit])
    observed, _ = accepted(tmp_path)["dependent_variables"]
    assert {"name": "CL", "value": "90%"} in observed["qualifiers"]
    close(observed["values"][0]["value"], limit.value, 1e-11)
    with pytest.raises(ValueError, match="different confidence levels"):
        gpjax.write_hepdata(tmp_path, [1], [band], [gpjax.upper_limit(model, 6)])


@pytest.mark.parametrize("label", ["no", "1e3", "m: {x} #1", "m(χ̃)\n- a", "$m_{[1]}$", "x" * 200])
def test_a_label_stays_text(tmp_path, label):
    gpjax.write_hepdata(tmp_path, [1, 2], BAND, label=label)
    assert accepted(tmp_path)["independent_variables"][0]["header"] == {"name": label}


@pytest.mark.parametrize("name", ["notes.txt", "submission.yaml"])
def test_only_our_own_submission_is_replaced(tmp_path, name):
    gpjax.write_hepdata(tmp_path, [1, 2], BAND)
    gpjax.write_hepdata(tmp_path, [5, 6], BAND)
    (tmp_path / name).write_text("mine")
    before = {path: path.read_text() for path in tmp_path.iterdir()}
    assert "value: 6" in before[tmp_path / "limits.yaml"]
    with pytest.raises(ValueError, match=f"other files, such as '{name}'"):
        gpjax.write_hepdata(tmp_path, [7, 8], BAND)
    with pytest.raises(ValueError, match="not a folder"):
        gpjax.write_hepdata(tmp_path / name, [7, 8], BAND)
    assert before == {path: path.read_text() for path in tmp_path.iterdir()}


def test_bad_input_writes_nothing(tmp_path, monkeypatch):
    for x, message in [([1], "shapes"), ([1, np.nan], "finite"), (["a", "b"], "give numbers")]:
        with pytest.raises(ValueError, match=message):
            gpjax.write_hepdata(tmp_path / "new", x, BAND)
    monkeypatch.setitem(sys.modules, "yaml", None)
    with pytest.raises(ImportError, match=r"gpjax-limits\[hepdata\]"):
        gpjax.write_hepdata(tmp_path / "new", [1, 2], BAND)
    assert not list(tmp_path.iterdir())


def test_text_that_reads_as_a_range_is_written_as_one(tmp_path):
    rows = {
        "90-110": {"low": 90, "high": 110},
        "-1.5e-1 - +2.": {"low": -0.15, "high": 2},
        "-3--1\n": {"low": -3, "high": -1},
        "600-100": {"value": "600–100"},
        "1e999-1e999": {"value": "1e999–1e999"},
        "1e-3": {"value": "1e-3"},
        "1-2 jets": {"value": "1-2 jets"},
        "no": {"value": "no"},
    }
    x = np.arange(len(rows))
    band = Band(x, np.tile(BAND[0], (len(x), 1)), None, None)
    hepdata.write(tmp_path, [("Mass", x), ("Window", list(rows))], band)
    assert accepted(tmp_path)["independent_variables"][1]["values"] == list(rows.values())


def test_a_full_disk_leaves_the_older_submission(tmp_path):
    gpjax.write_hepdata(tmp_path, [1], [[1, 2, 3, 4, 5]])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="limits.yaml"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            gpjax.write_hepdata(tmp_path, [2], [[1, 2, 3, 4, 5]])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_that_a_write_was_cut_short_in_is_mended(tmp_path):
    (tmp_path / "limits.yaml").touch()
    (tmp_path / ".gpjax-12ab").write_text("# Writ")
    gpjax.write_hepdata(tmp_path, [2], [[1, 2, 3, 4, 5]])
    assert accepted(tmp_path)["independent_variables"][0]["values"] == [{"value": 2}]

import copy
import json
import re

import jax
import jsonpatch
import numpy as np
import pyhf
import pytest
from by_hand import log_constraint, rates_at
from numpy.testing import assert_allclose, assert_array_equal
from workspaces import BINS, modifier, random_workspace

from gpjax import Asymptotic, read, upper_limit
from gpjax._formats.read import load, read_alike
from gpjax._formats.workspace.patches import load_patch

# pyhf uses a part of jsonschema that is on its way out.
pytestmark = pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
SIGNAL, TOP, OTHER = (f"/channels/0/samples/{i}" for i in range(3))
SETTINGS = "/measurements/0/config/parameters"


def in_file_order(pdf, values):
    return np.concatenate([values[pdf.config.channel_slices[name]] for name in BINS])


def varied(seed):
    """With the rarer uses: one staterror in every channel, a lone shapefactor, and settings."""
    workspace = json.loads(re.sub(r"simulation_\w+", "all", json.dumps(random_workspace(seed))))
    workspace["channels"][0]["samples"][1]["modifiers"].append(modifier("own", "shapefactor"))
    workspace["measurements"][0]["config"]["parameters"] += [
        {"name": "all", "sigmas": np.linspace(0.1, 0.4, 7).tolist(), "auxdata": [1.1] * 7},
        {"name": "sideband_fakes", "factors": [30.0, 7.5], "auxdata": [28.0, 9.0]},
        {"name": "theory", "auxdata": [0.5], "bounds": [[-4, 4]]},
        {"name": "spare", "fixed": True},
    ]
    return workspace


@pytest.mark.parametrize("seed", range(8))
def test_yields_and_constraints_match_pyhf(seed):
    workspace = (random_workspace, varied)[seed % 2](seed)
    pdf, rng = pyhf.Workspace(workspace).model(), np.random.default_rng(seed)
    (model, observed), start = read(workspace), np.array(pdf.config.suggested_init())
    names = [parameter.name for parameter in model.parameters]
    assert sorted([*names, "mu"]) == sorted(pdf.config.par_names)
    p, ours, theirs = model._joint().parameters, [], []
    for _ in range(5):
        point = np.where(start == 0, rng.uniform(-2.5, 2.5, start.size), 0)
        point += start * rng.uniform(0.6, 1.4, start.size)
        values = dict(zip(pdf.config.par_names, point, strict=True))
        total = rates_at(model, values.pop("mu"), values)
        assert_allclose(total, in_file_order(pdf, pdf.expected_actualdata(point)), rtol=1e-12)
        theta = np.array(p.nominal)
        theta[model._index().theta] = [values[name] for name in names]
        with jax.enable_x64(True):
            ours.append(log_constraint(p, theta, p.auxiliary))
        theirs.append(pdf.constraint_logpdf(np.array(pdf.config.auxdata), point))
    assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-8)
    data = np.array(pyhf.Workspace(workspace).data(pdf))
    assert_array_equal(observed, in_file_order(pdf, data))


def changed(*operations):
    return jsonpatch.apply_patch(random_workspace(0), list(operations))


def put(path, value, op="add"):
    return {"op": op, "path": path, "value": value}


def swap(path, value):
    return put(path, value, "replace")


def setting(name, **fields):
    return put(f"{SETTINGS}/-", {"name": name, **fields})


def test_names_and_free_factors():
    model, _ = read(random_workspace(0))
    assert model.names[2:4] == ("search[2]", "control[0]")
    assert sorted(model._free) == ["fake_rate[0]", "fake_rate[1]", "top_rate"]
    assert not read(random_workspace(0, free=False))[0]._free
    held, _ = read(changed(setting("top_rate", fixed=True), setting("fake_rate", fixed=True)))
    assert not held._free


def test_inits_give_the_nominal_yields():
    workspace = changed(setting("jets", inits=[0.4]), setting("fake_rate", inits=[2, 3]))
    pdf = pyhf.Workspace(workspace).model()
    expected = in_file_order(pdf, pdf.expected_actualdata(pdf.config.suggested_init()))
    model, _ = read(workspace)
    assert_allclose(model.signal + model.background, expected)


def test_errors_on_empty_bins_are_dropped_as_in_pyhf_with_a_warning():
    workspace = changed(
        swap(f"{TOP}/data/0", 0),
        swap(f"{OTHER}/data/0", 0),
        swap(f"{OTHER}/modifiers/2/data/1", 0),
    )
    with pytest.warns(UserWarning) as caught:
        model, _ = read(workspace)
    dropped = [re.search(r"the (.*) is dropped", str(x.message))[1] for x in caught]
    assert dropped == ["staterror simulation_search[0]", "shapesys sideband_search[0]"]
    config = pyhf.Workspace(workspace).model().config
    fixed = np.array(config.par_names)[config.suggested_fixed()]
    assert {p.name for p in model.parameters if p.frozen} == {*fixed} and len(fixed) == 3


@pytest.mark.parametrize(
    ("operations", "words"),
    [
        ([setting("mu", bounds=[[-5, 10]])], "bounds: .*pyhf would bound it at -5"),
        ([setting("mu", bounds=[[0.5, 10]])], "bounds: .*pyhf would bound it at 0.5"),
        ([setting("mu", fixed=True)], "fixed: .*never fixed"),
        (
            [setting("sideband_search", fixed=False), swap(f"{OTHER}/modifiers/2/data/1", 0)],
            r"fixed: sideband_search\[1\] stays fixed",
        ),
    ],
)
def test_a_setting_that_pyhf_reads_otherwise_warns(operations, words):
    with pytest.warns(UserWarning, match=f"{SETTINGS}/1/{words}"):
        read(changed(*operations))
    read(changed(setting("mu", bounds=[[0, 5]], fixed=False), setting("jets", fixed=False)))


def small(signal, backgrounds, observed):
    """Each background is its yields and then its modifiers."""
    rows = [(signal, modifier("mu", "normfactor")), *backgrounds]
    samples = [{"name": f"p{i}", "data": x, "modifiers": m} for i, (x, *m) in enumerate(rows)]
    return {
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": observed}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def with_fakes(hi, lo):
    fakes = [2, 1.5], modifier("fake", "normsys", {"hi": hi, "lo": lo})
    return small([3, 2], [([6, 2],), fakes], [5, 4])


def test_the_normsys_between_its_sides():
    found = rates_at(read(with_fakes(1.5, 0.7))[0], 0, {"fake": 0.3})
    assert found[0] == pytest.approx(6 + 2 * 1.1263164)


@pytest.mark.parametrize(("hi", "lo"), [(2, 0), (0, 2), (0, 0)])
def test_a_normsys_of_zero_is_the_limit_of_a_tiny_one(hi, lo):
    model, _ = read(with_fakes(hi, lo))
    pdf = pyhf.Workspace(with_fakes(hi or 1e-14, lo or 1e-14)).model()
    for alpha in (-5, -1, -0.9, -0.3, 0, 0.5, 1, 2):
        point = [{"mu": 1, "fake": alpha}[name] for name in pdf.config.par_names]
        assert_allclose(rates_at(model, 1, {"fake": alpha}), pdf.expected_actualdata(point), 1e-9)


def test_the_limit_with_a_normsys_down_to_zero():
    # From pyhf's likelihood, with every fit at its global minimum.
    limit = upper_limit(*read(with_fakes(2, 0)), method=Asymptotic())
    assert limit.value == pytest.approx(1.7129, 3e-3)


def test_negative_bins():
    scale = modifier("x", "normsys", {"hi": 1.2, "lo": 0.8})
    model, _ = read(small([3, 2], [([6, 2],), ([2, -0.5], scale)], [5, 4]))
    assert_allclose(rates_at(model, 1, {"x": 1}), [11.4, 3.4])

    workspace = small([3, 2], [([6, -0.5], scale)], [5, 0])
    with pytest.warns(UserWarning, match=r"less than zero in sr\[1\]"):
        model, _ = read(workspace)
    pdf = pyhf.Workspace(workspace).model(clip_bin_data=0)
    for s in (0, 1):
        assert_allclose(rates_at(model, s, {"x": 1}), pdf.expected_actualdata([s, 1]), atol=1e-12)


@pytest.mark.parametrize("poi", ["", "absent"])
def test_a_workspace_without_signal_opens_and_has_no_limit(poi):
    model, observed = read(changed(swap("/measurements/0/config/poi", poi)))
    whole, _ = read(random_workspace(0))
    assert_allclose(model.background, whole.signal + whole.background)
    assert "mu" in model._free
    with pytest.raises(ValueError, match="signal"):
        upper_limit(model, observed, method=Asymptotic())


def test_a_fixed_lumi_needs_no_width():
    held = {"name": "lumi", "auxdata": [1], "sigmas": [0], "bounds": [[1, 1]], "fixed": True}
    model, _ = read(changed(swap(f"{SETTINGS}/0", held)))
    assert_allclose(model.signal[:3], random_workspace(0)["channels"][0]["samples"][0]["data"])


def test_measurements_and_observations_go_by_name():
    workspace = random_workspace(0)
    second = copy.deepcopy(workspace["measurements"][0]) | {"name": "second"}
    second["config"]["poi"] = "top_rate"
    workspace["measurements"].append(second)
    workspace["observations"] = [{"name": "spare", "data": [1]}, *workspace["observations"][::-1]]
    model, observed = read(workspace, measurement="second")
    assert_allclose(model.signal[:3], workspace["channels"][0]["samples"][1]["data"])
    assert_array_equal(observed, read(random_workspace(0))[1])
    assert "mu" in model._free
    with pytest.raises(ValueError, match="no measurement is called 'third'.*'first', 'second'"):
        read(workspace, measurement="third")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_reads_as_its_dict_does(tmp_path, encoding):
    text = json.dumps(random_workspace(0), indent=1).replace("\n", "\r\n")
    (tmp_path / "model.txt").write_bytes(text.encode(encoding))
    with_arrays = random_workspace(0)
    with_arrays["observations"][0]["data"] = np.array(with_arrays["observations"][0]["data"])
    (first, seen), (second, same) = read(tmp_path / "model.txt"), read(with_arrays)
    assert_array_equal([first.background, seen], [second.background, same])


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (swap("/version", "2.0.0"), '/version: found "2.0.0"'),
        (put("/extra", 1), "the key 'extra' is unknown"),
        ({"op": "remove", "path": "/observations"}, "the key 'observations' is missing"),
        (swap("/channels", []), "/channels: .*not empty"),
        (swap("/channels/1/name", "search"), "/channels/1: the name 'search' is at /channels/0"),
        (swap(f"{TOP}/name", "signal"), f"{TOP}: the name 'signal'"),
        (swap(f"{TOP}/data", [1, 2]), f"{TOP}/data: there are 2 numbers; give 3"),
        (swap(f"{TOP}/data/1", "2"), f"{TOP}/data/1: .*finite number"),
        (swap(f"{TOP}/data/1", float("nan")), f"{TOP}/data/1: found NaN"),
        (swap(f"{TOP}/data/1", True), f"{TOP}/data/1: found true"),
        (swap(f"{TOP}/modifiers/1/type", "custom"), f"{TOP}/modifiers/1/type: .*normsys"),
        (swap(f"{TOP}/modifiers/1/data/lo", -1), f"{TOP}/modifiers/1/data/lo: .*not negative"),
        (swap(f"{TOP}/modifiers/1/data", None), f"{TOP}/modifiers/1/data: .*hi, lo"),
        (swap(f"{TOP}/modifiers/2/data/hi_data", [1]), f"{TOP}/modifiers/2/data/hi_data: there"),
        (swap(f"{TOP}/modifiers/4/data", [1]), f"{TOP}/modifiers/4/data: there are 1"),
        (swap(f"{TOP}/modifiers/5/data", 1), f"{TOP}/modifiers/5/data: .*null"),
        (swap(f"{TOP}/modifiers/0/name", "beam"), f"{TOP}/modifiers/0: .*called 'lumi'"),
        (swap(f"{TOP}/modifiers/5/name", "jets"), f"{TOP}/modifiers/5: .*constraints differ"),
        (put(f"{TOP}/modifiers/-", modifier("sideband_fakes", "shapesys", [1] * 3)), ".*be shared"),
        (put(f"{TOP}/modifiers/-", modifier("fake_rate", "shapefactor")), ".*as many bins"),
        (swap("/observations/0/name", "other"), "/observations: .*channel 'search'"),
        (swap("/observations/0/data", [1]), "/observations/0/data: there are 1"),
        (swap("/observations/0/data/2", -1), "/observations/0/data/2: .*not negative"),
        (swap("/measurements/0/config/poi", "jets"), "/measurements/0/config/poi: .*a normsys at"),
        (swap(SETTINGS, []), f"{SIGNAL}/modifiers/1: lumi needs auxdata"),
        (swap(f"{SETTINGS}/0/sigmas", [0]), f"{SETTINGS}/0/sigmas/0: .*above zero"),
        (setting("lumi"), f"{SETTINGS}/1: the name 'lumi'"),
        (setting("jets", init=[1]), f"{SETTINGS}/1: the key 'init' is unknown"),
        (setting("jets", inits=[1, 2]), f"{SETTINGS}/1/inits: there are 2"),
        (setting("jets", inits=[6]), f"{SETTINGS}/1/inits: .*outside its bounds"),
        (setting("jets", bounds=[[1, -1]]), f"{SETTINGS}/1/bounds/0: .*lower bound first"),
        (setting("jets", sigmas=[2]), f"{SETTINGS}/1/sigmas: a normsys takes no sigmas"),
        (setting("jets", fixed="yes"), f"{SETTINGS}/1/fixed: .*true or false"),
        (swap(f"{SIGNAL}/data", [1] * 2001), "the model has 2,005 channels"),
    ],
)
def test_a_bad_workspace_is_refused_with_its_place(operation, words):
    with pytest.raises(ValueError, match=f"^workspace: {words}"):
        read(changed(operation))


def test_a_repeated_modifier_warns_and_the_last_counts():
    again = put(f"{TOP}/modifiers/-", modifier("theory", "normsys", {"hi": 2, "lo": 0.5}))
    at_one = setting("theory", inits=[1])
    with pytest.warns(UserWarning, match="'theory' twice"):
        twice, _ = read(changed(again, at_one))
    once, _ = read(changed(swap(f"{TOP}/modifiers/3/data/hi", 2), at_one))
    assert_allclose(twice.background, once.background)


@pytest.fixture
def published(tmp_path):
    """A background-only workspace, and a patchset whose second point has a nuisance more."""
    workspace = random_workspace(0)
    workspace["channels"][0]["name"] = workspace["observations"][0]["name"] = "région"
    for channel in workspace["channels"]:
        del channel["samples"][0]
    signal = {"name": "new", "data": [1, 2, 3], "modifiers": [modifier("mu", "normfactor")]}
    light = [put(SIGNAL, signal), {"op": "remove", "path": "/channels/2"}]
    more = [modifier(f"x{i}", "normsys", {"hi": 1.1, "lo": 0.9}) for i in range(5)]
    heavy = [*light, swap(f"{SIGNAL}/data/0", 5), *(put(f"{SIGNAL}/modifiers/-", m) for m in more)]
    patchset = {
        "metadata": {
            "description": "Two points.",
            "digests": {name: pyhf.utils.digest(workspace, name) for name in ("sha256", "md5")},
            "labels": ["mass", "width"],
            "references": {"hepdata": "ins0000000"},
        },
        "patches": [
            {"metadata": {"name": "light", "values": [100, 5]}, "patch": light},
            {"metadata": {"name": "heavy", "values": [300, 5]}, "patch": heavy},
        ],
        "version": "1.0.0",
    }
    for name, content in (("workspace", workspace), ("patchset", patchset), ("patch", heavy)):
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return workspace, patchset


def test_every_way_to_give_a_patch(published, tmp_path):
    workspace, patchset = published
    before, file = copy.deepcopy(published), tmp_path / "patchset.json"
    heavy = patchset["patches"][1]["patch"]
    for patch in (
        *(heavy, tmp_path / "patch.json", jsonpatch.JsonPatch(heavy)),
        *((patchset, "heavy"), (file, "heavy"), (str(file), (300, 5)), (file, "300,5")),
    ):
        for source in (workspace, tmp_path / "workspace.json"):
            model, observed = read(source, patch=patch)
            assert_allclose(model.signal, [5, 2, 3, 0, 0])
            assert len(observed) == 5
    assert published == before


def test_the_points_of_a_patchset_have_one_shape(published, tmp_path):
    source, patchset = load(tmp_path / "workspace.json"), load_patch(tmp_path / "patchset.json")
    assert patchset.labels == ("mass", "width")
    assert [point[:2] for point in patchset.points] == [("light", (100, 5)), ("heavy", (300, 5))]
    rooms = {}
    heavy, light = (read_alike(rooms, source, patch=(patchset, x))[0] for x in ("heavy", "light"))
    assert_allclose(light.signal[:3], [1, 2, 3])
    shapes = [[x.shape for x in jax.tree.leaves(model._joint())] for model in (heavy, light)]
    assert shapes[0] == shapes[1]


def test_bad_patches(published, tmp_path):
    workspace, patchset = published
    doubling = [{"op": "copy", "from": "/channels", "path": "/channels/-"}] * 40
    for patch, words in (
        (patchset, "choose a point.*light, heavy"),
        ((patchset, "other"), "no points are 'other'.*light, heavy"),
        ((tmp_path / "patch.json", "light"), "single patch"),
        (workspace, "give a patch"),
        ([{"op": "remove", "path": "/channels/9"}], "at /0 of patch .* to /channels/9"),
        ([put("/version", "2", "test")], "cannot be applied"),
        ([{"op": "fold"}], "cannot be applied"),
        ([3], "cannot be applied"),
        (doubling, "copies over"),
        ([put(SIGNAL, {})], f"once patched: {SIGNAL}: the key 'name' is missing"),
    ):
        with pytest.raises(ValueError, match=words):
            read(workspace, patch=patch)
    workspace["observations"][0]["data"][0] += 1
    with pytest.raises(ValueError, match="another workspace: its sha256 digest"):
        read(workspace, patch=(patchset, "light"))
    with pytest.raises(ValueError, match="this is a patch"):
        read(tmp_path / "patchset.json")


def test_broken_json_names_its_line(tmp_path):
    (tmp_path / "cut.json").write_text(json.dumps(random_workspace(0), indent=1)[:300])
    with pytest.raises(ValueError, match=r"cut\.json: line \d+, column \d+: bad JSON"):
        read(tmp_path / "cut.json")


@pytest.mark.parametrize(
    "text",
    [
        "process\tsignal\tbackground\nrate\t1\t2\n",
        '{"channels": ["rate"], "signal": [1], "background": [2]}',
    ],
)
def test_a_table_with_the_other_formats_words_is_a_table(tmp_path, text, recwarn):
    (tmp_path / "table").write_text(text)
    model, observed = read(tmp_path / "table")
    assert (model.background, observed) == (2, None)


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        ("examples/five_channels.csv", {"mass": 1}, "table; only a datacard takes a mass"),
        ("examples/datacard.txt", {"patch": []}, "datacard; only a workspace takes a patch"),
        ("examples/datacard.txt", {"measurement": "x"}, "only a workspace takes a measurement"),
        (3, {}, "path is 3"),
        ({"channels": {1}}, {}, "cannot be written as JSON"),
    ],
)
def test_arguments_that_do_not_apply(path, options, words):
    with pytest.raises(ValueError, match=words):
        read(path, **options)


@pytest.mark.parametrize(("count", "counted"), [(7 - 1e-12, 7), (6.5, 6.5), (1e-12, 1e-12)])
def test_a_count_that_rounding_has_moved_is_whole(count, counted):
    workspace = random_workspace(0)
    workspace["observations"][0]["data"][0] = count
    assert read(workspace)[1][0] == counted

"""Freezing, selecting and combining, each against the file or the model that it should equal."""

import re
from dataclasses import replace
from pathlib import Path

import hist
import jax
import numpy as np
import pyhf
import pytest
import uproot
from by_hand import rates_at
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import gpjax
from gpjax import Asymptotic, Model, Parameter, Status, combine, select
from gpjax._likelihood.joint.jacobian import jacobian
from gpjax.nuisances import Formula, Free, PerChannel, Scale, Sideband

ROOT = Path(__file__).parents[2]
# Each column is a bin, a process, its id and its rate.
COLUMNS = [
    ("ee", "sig", 0, 3.0),
    ("ee", "top", 1, 2.0),
    ("ee", "fakes", 2, 0.6),
    ("mm", "sig", 0, 4.0),
    ("mm", "top", 1, 5.0),
    ("cr", "top", 1, 40.0),
]
COUNTS = {"ee": 4, "mm": 7, "cr": 45}
LINES = {
    "lumi": ("lnN", "1.05 1.05 - 1.05 1.05 1.05"),
    "jets": ("lnN", "- 0.8/1.1 - 0.97 1.2 0.9/1.3"),
    "muons": ("lnN", "- - - 1.1 1.1 -"),
    "side": ("gmN 3", "- - 0.2 - - -"),
    "photons": ("gmM", "0.3 - - - - -"),
}
FREE = "top_rate rateParam * top 1 [0,5]\n"


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    """Writes the card, or a part of it, and returns its path."""
    folder = tmp_path_factory.mktemp("cards")

    def written(bins=tuple(COUNTS), without=(), scaled=1.0, more=""):
        own = [i for i, column in enumerate(COLUMNS) if column[0] in bins]
        table = np.array(COLUMNS, object)
        table[:, 3] *= scaled
        rows = [("bin", bins), ("observation", [COUNTS[name] for name in bins])]
        rows += zip(("bin", "process", "process", "rate"), table[own].T, strict=True)
        for name, (kind, entries) in LINES.items():
            if name not in without:
                rows.append((f"{name} {kind}", np.array(entries.split())[own]))
        path = folder / f"{len(list(folder.iterdir()))}.txt"
        path.write_text("".join(f"{key} {' '.join(map(str, row))}\n" for key, row in rows) + more)
        return path

    return written


def yields(model, values, s=1.5):
    """With the parameters that are not frozen at `values`, by their names."""
    return rates_at(model, s, {name: values[name] for name in floating(model)})


def points(model, count=4):
    rng = np.random.default_rng(1)
    for _ in range(count):
        yield {
            p.name: np.clip(p.nominal + (p.sigma or 0.3) * rng.normal(), p.lower, p.upper)
            for p in model.parameters
        }


def floating(model):
    return {p.name: p for p in model.parameters if not p.frozen}


def assert_same_likelihood(found, expected):
    """The same constraints, and the same yields wherever the parameters are."""
    assert floating(found) == floating(expected)
    assert_allclose([found.signal, found.background], [expected.signal, expected.background])
    for values in points(expected):
        assert_allclose(yields(found, values), yields(expected, values), rtol=1e-12)


def limit(model, observed):
    return gpjax.upper_limit(model, observed, method=Asymptotic()).value


def test_a_card_lists_its_parameters(card):
    model, _ = gpjax.read(card(more=FREE + "theory group = jets muons\n"))
    assert {p.name: p for p in model.parameters} == {
        "lumi": Parameter("lumi", 0.0, 1.0, -7.0, 7.0, False),
        "jets": Parameter("jets", 0.0, 1.0, -7.0, 7.0, False),
        "muons": Parameter("muons", 0.0, 1.0, -7.0, 7.0, False),
        "side": Parameter("side", 3.0, 2.0, 0.0, np.inf, False),
        "photons": Parameter("photons", 1.0, pytest.approx(0.3), 0.01, 2.5, False),
        "top_rate": Parameter("top_rate", 1.0, None, 0.0, 5.0, False),
    }
    assert model.groups == {
        "theory": ("jets", "muons"),
        "constrained": tuple(LINES),
        "free": ("top_rate",),
        "per_channel": (),
    }
    frozen = model.freeze("theory", "*_rate")
    assert set(floating(frozen)) == {"lumi", "side", "photons"}
    assert "frozen:     jets = 0, muons = 0, top_rate = 1" in str(frozen)
    assert len(floating(model)) == 6


@pytest.mark.parametrize("name", LINES)
def test_freezing_equals_deleting_the_line(card, name):
    assert_same_likelihood(gpjax.read(card())[0].freeze(name), gpjax.read(card(without=[name]))[0])


def test_freezing_at_a_value_equals_scaling_the_rates(card):
    model, _ = gpjax.read(card(more=FREE))
    frozen = model.freeze({"lumi": 2, "top_rate": 0.5}, "lumi", "free")
    factors = np.array([1.05**2, 1.05**2 / 2, 1, 1.05**2, 1.05**2 / 2, 1.05**2 / 2])
    expected, _ = gpjax.read(card(without=["lumi"], scaled=factors))
    assert_same_likelihood(frozen, expected)
    assert_same_likelihood(frozen.freeze("lumi"), expected)
    assert model._free and not frozen._free


def test_a_card_cut_in_two_and_combined_is_the_same(card):
    whole, counts = gpjax.read(card(more=FREE))
    both, observed = combine([card(["ee"], more=FREE), card(["mm", "cr"], more=FREE)])
    assert both.names == ("ch1/ee", "ch2/mm", "ch2/cr")
    assert_array_equal(observed, counts)
    assert_same_likelihood(both, whole)
    halves = {"a": select(whole, counts, "ee", "mm"), "b": select(whole, None, "cr")}
    both, observed = combine(halves)
    assert observed is None
    assert_same_likelihood(both, whole)


def test_a_star_reaches_its_own_card_alone(card):
    model, _ = combine([card(["ee", "mm"], more=FREE), card(["cr"])])
    assert_allclose(model.freeze({"top_rate": 2}).background, [4.6, 10, 40])


@pytest.mark.parametrize("bins", [("ee",), ("ee", "cr"), ("mm", "cr"), ("cr",)])
def test_selecting_equals_deleting_the_columns(card, bins):
    model, observed = select(*gpjax.read(card(more=FREE)), *reversed(bins))
    expected, counts = gpjax.read(card(bins, more=FREE))
    assert model.names == bins and model._index().signals == expected._index().signals
    assert_array_equal(observed, counts)
    assert_same_likelihood(model, expected)


@pytest.mark.slow
def test_the_results_give_those_limits_under_jit_and_compile_once(card):
    traces = []

    @jax.jit
    def jitted(model, observed):
        traces.append(model)
        return limit(model, observed)

    model, observed = combine([card(["ee"]), card(["mm", "cr"])])
    whole, _ = gpjax.read(card())
    assert jitted(model, observed) == pytest.approx(float(limit(whole, observed)), rel=1e-5)
    for name in ("jets", "side", "photons"):
        found = jitted(model.freeze(name), observed)
        assert found == pytest.approx(float(limit(whole.freeze(name), observed)), rel=1e-5)
        assert found != pytest.approx(float(limit(whole, observed)), rel=1e-3)
    assert len(traces) == 1


def test_statistics_alone_by_hand(card):
    """Blind, at a shifted luminosity: the median limit solves √q = Φ⁻¹(0.975) on Asimov data."""
    model = gpjax.read(card())[0].freeze({"lumi": 2}, "constrained")
    s, b = 1.05**2 * np.array([3, 4, 0]), 1.05**2 * np.array([2, 5, 40]) + [0.6, 0, 0]

    def excess(mu):
        return 2 * np.sum(mu * s - b * np.log1p(mu * s / b)) - stats.norm.ppf(0.975) ** 2

    found = gpjax.expected_limit(model, method=Asymptotic()).value[2]
    assert found == pytest.approx(optimize.brentq(excess, 0.1, 10), rel=1e-5)


def test_frozen_free_factors_take_the_papers_q():
    model = Model.from_processes({"s": 1}, {"b": 2}, {"x": Free("b")})
    with pytest.raises(ValueError, match="'x' is free"):
        gpjax.log_likelihood(model, 4, 1.0)
    found = gpjax.log_likelihood(model.freeze({"x": 1.5}), 4, 1.0)
    assert found == pytest.approx(stats.poisson.logpmf(4, 4.0), rel=1e-6)


def workspace(channels):
    """The card's bins as a workspace, with `lumi` and `muons` alone."""
    factor = {"type": "normfactor", "data": None}
    listed = []
    for channel in channels:
        samples = []
        for i, (_, process, number, rate) in enumerate(COLUMNS):
            if COLUMNS[i][0] == channel:
                modifiers = [factor | {"name": ("mu", "top_rate")[number]}] if number < 2 else []
                for name in ("lumi", "muons"):
                    if (entry := LINES[name][1].split()[i]) != "-":
                        data = {"hi": float(entry), "lo": 1 / float(entry)}
                        modifiers.append({"name": name, "type": "normsys", "data": data})
                samples.append({"name": process, "data": [rate], "modifiers": modifiers})
        listed.append({"name": channel, "samples": samples})
    return {
        "channels": listed,
        "observations": [{"name": name, "data": [COUNTS[name]]} for name in channels],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
def test_half_a_card_and_half_a_workspace_give_pyhfs_likelihood(card):
    first = card(["cr", "ee"], without=["jets", "side", "photons"], more=FREE)
    model, observed = combine({"cms": first, "atlas": workspace(["mm"])})
    bounds = {p.name: (p.lower, p.upper) for p in model.parameters}
    assert bounds == {"lumi": (-5, 5), "muons": (-5, 5), "top_rate": (0, 5)}
    whole = pyhf.Workspace(workspace(COUNTS))
    peer = whole.model()
    for values in points(model):
        found = stats.poisson.logpmf(observed, yields(model, values)).sum()
        for p in (p for p in model.parameters if p.sigma):
            found += stats.norm.logpdf(values[p.name], p.nominal, p.sigma)
        point = [(values | {"mu": 1.5})[name] for name in peer.config.par_order]
        assert found == pytest.approx(peer.logpdf(point, whole.data(peer))[0], rel=1e-9)


def one_bin(**nuisances):
    return Model.from_processes({"s": 1}, {"b": 2}, nuisances), [1]


def test_what_parts_share_and_keep_apart():
    part = one_bin(lumi=Scale({"b": 1.1}), jets=Scale({"b": 1.3}), stat=PerChannel({"b": 0.5}))
    model, _ = combine({"a": part, "b": part}, separate="j*")
    assert list(floating(model)) == ["lumi", "a/jets", "b/jets", "a/stat[0]", "b/stat[0]"]
    values = {"lumi": 1, "a/jets": 0, "b/jets": 1, "a/stat[0]": 0.5, "b/stat[0]": 1}
    assert_allclose(yields(model, values, 0), [1.1, 2.2 * 1.3])
    with pytest.warns(UserWarning, match="'lumi' is frozen in 'ch2'"):
        model, _ = combine([part, (part[0].freeze({"lumi": 1}), [1])])
    assert_allclose(model.background, [2.2, 2.2])


def test_a_control_region_has_no_limit_of_its_own(card):
    python = Model.from_processes({}, {"top": 40}, {"top_rate": Free("top")}), [45]
    plain = select(Model([1, 0], [2, 3], 1), [1, 2], "1")
    for control in (gpjax.read(card(["cr"])), select(*gpjax.read(card()), "cr"), python, plain):
        with pytest.raises(ValueError, match="no signal.*combine"):
            limit(*control)
        assert_allclose(combine([card(["ee"]), control])[0].signal, [3, 0])


@pytest.mark.parametrize(
    ("prior", "value", "background"),
    [("truncated_normal", 1.0, 8), ("normal", -1.0, 4), ("lognormal", 1.0, 8), ("gamma", 0.5, 3)],
)
def test_frozen_independent_channels_stay_independent(prior, value, background):
    model = Model([1, 2], [6, 5], [2, 1], signal_sigma=[0, 0.2], prior=prior, names=["a", "b"])
    assert list(floating(model)) == ["background[a]", "background[b]", "signal[b]"]
    frozen = model.freeze({"background[a]": value}).freeze("signal[*]")
    expected = Model([1, 2], [background, 5], [0, 1], prior=prior, names=["a", "b"])
    assert not frozen._shared and [p.frozen for p in frozen.parameters] == [True, False, True]
    assert_allclose(jax.tree.leaves(frozen._channels()), jax.tree.leaves(expected))
    assert_allclose([frozen.background, frozen.background_sigma], [[background, 5], [0, 1]])
    assert (frozen.prior, replace(frozen, max_count=50).max_count) == (prior, 50)
    assert_same_likelihood(frozen, expected)


def test_a_frozen_background_leaves_the_others_their_correlation():
    matrix = np.array([[1, 0.8, 0.6], [0.8, 1, 0.5], [0.6, 0.5, 1]])
    model = Model(1, [9, 8, 7], 2, correlation=matrix).freeze("background[0]")
    for each in (model, jax.tree.map(np.array, model), combine([(model, None), one_bin()])[0]):
        precision = each._joint().parameters.correlation.precision
        assert_allclose(precision[1:3, 1:3], np.linalg.inv(matrix[1:, 1:]), rtol=1e-6)
    others = Model(1, [9, 8, 7], 2, correlation=matrix).freeze("constrained")
    assert jax.tree.structure(others) == jax.tree.structure(model)
    assert_allclose(select(model, None, "0", "2")[0].correlation, [[1, 0.6], [0.6, 1]])


def test_independent_parts_under_one_prior_stay_independent():
    first, second = Model([1, 2], [3, 4], [1, 2], prior="gamma"), Model(5, 6, names=["x"])
    model, observed = combine({"a": (second, 9), "b": (first, [7, 8])})
    names = ["a/x", "b/0", "b/1"]
    expected = Model([5, 1, 2], [6, 3, 4], [0, 1, 2], prior="gamma", names=names)
    assert repr(model) == repr(expected) and observed.tolist() == [9, 7, 8]
    mixed, _ = combine([(first, None), (Model(5, 6, 2, prior="lognormal"), None)])
    values = {"ch1/background[0]": 2, "ch1/background[1]": 0.5, "ch2/background[0]": 1}
    assert_allclose(yields(mixed, values, 0), [6, 2, 8])


@pytest.mark.filterwarnings("ignore:.*no signal and shares")
def test_many_nuisances_of_one_bin_can_still_be_shared_and_frozen(tmp_path):
    size, path = 70, tmp_path / "card.txt"
    bins = " ".join(f"b{i} b{i}" for i in range(size))
    lines = [f"bin {bins}", "process" + " s b" * size, "process" + " 0 1" * size]
    lines += ["rate" + " 1 2" * size]
    lines += [f"x{i} lnN" + " -" * (2 * i + 1) + " 1.5" + " -" * 2 * size for i in range(size)]
    path.write_text("\n".join(lines))
    model, _ = combine([path, one_bin(x3=Scale({"b": 2}))])
    assert model._joint().layers == 1 and not model.groups["per_channel"]
    expected = np.full(size + 1, 2.0)
    expected[[3, 5, size]] = 3, 4.5, 4
    assert_allclose(model.freeze({"x3": 1, "x5": 2}).background, expected)


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("templates"), np.random.default_rng(0)
    with uproot.recreate(folder / "shapes.root") as file:
        for process in "SBC":
            nominal = rng.uniform(1, 9, 4)
            for suffix in ("", "_aUp", "_aDown", "_bUp", "_bDown"):
                values = nominal * (rng.uniform(0.3, 1.7, 4) if suffix else 1)
                histogram = hist.Hist(hist.axis.Regular(4, 0, 4), storage=hist.storage.Weight())
                histogram[...] = np.stack([values, [0.1, 9, 0.2, 4]], axis=1)
                file[process + suffix] = histogram

    def written(more):
        (folder / "card.txt").write_text(
            "shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC\nbin x x x y y\n"
            "process S B C B C\nprocess 0 1 2 1 2\nrate -1 -1 -1 -1 -1\n"
            "a shape 1 1 - 0.5 -\nb shapeN - - 1 - 1\n" + more
        )
        return gpjax.read(folder / "card.txt")[0]

    return written


@pytest.mark.parametrize("more", ["", "* autoMCStats 20\n"])
def test_part_of_a_histogram_keeps_its_yields(templates, more):
    whole = templates(more)
    once, counts = select(whole, np.arange(8), "x[1]", "x[2]", "y")
    for model, kept in ((once, counts), select(once, counts, "x[2]", "y[0]")):
        for values in points(whole, 12):
            values["a"] *= 2
            assert_allclose(yields(model, values), yields(whole, values)[kept], rtol=1e-12)
    assert counts.tolist() == [1, 2, 4, 5, 6, 7]
    own = [name for name in whole.groups["per_channel"] if not re.match("prop_binx_bin[03]", name)]
    assert list(once.groups["per_channel"]) == own and bool(own) == bool(more)


def test_the_slopes_of_part_of_a_histogram(templates, x64):
    joint = select(templates(""), None, "x[1]", "y[0]", "y[3]")[0]._joint()
    x = np.array([1.5, 1.9, -0.7, 0, 0])
    found = jax.jit(lambda x: jacobian(joint, x[:, None], np.ones((3, 1))).shared[..., 0])(x)
    for step, slope in zip(1e-6 * np.eye(5), found, strict=True):
        high, low = (joint.rates(y[0], y[1:]) for y in (x + step, x - step))
        assert_allclose(slope, (high - low) / 2e-6, rtol=1e-6, atol=1e-8)


def test_editing_inside_transforms(card, x64):
    read = gpjax.read(card())

    def background(b, lumi):
        own = Model.from_processes({"s": [1, 1]}, {"b": b}, {"lumi": Scale({"b": 1.2})})
        model, _ = combine([read, select(own, None, "1"), (Model(1, b, 0.5), None)])
        return model.freeze({"lumi": lumi}).background[2:5].sum()

    value, slopes = jax.jit(jax.value_and_grad(background, (0, 1)))(3.0, 1.0)
    assert_allclose([value, *slopes], [42 + 3.6 + 3, 2.2, 42 * np.log(1.05) + 3.6 * np.log(1.2)])


def test_traced_bad_values_spoil_the_edited_model():
    def status(factor, value):
        model, observed = combine([one_bin(x=Scale({"b": factor}, {"b": 0.9}))])
        return gpjax.cls(model.freeze({"x": value}), observed, 1.0, method=Asymptotic()).status

    found = jax.jit(jax.vmap(status))(np.array([1.1, -1.0, 1.1]), np.array([1.0, 1.0, 8.0]))
    assert_array_equal(found, [Status.OK, Status.BAD_INPUT, Status.BAD_INPUT])


def test_combines_patterns(card):
    model, _ = gpjax.read(card(more=FREE))
    for word, left in (
        ("rgx{(j|m).*s}", {"lumi", "side", "photons", "top_rate"}),
        ("rgx{.*}", {"top_rate"}),
        ("allConstrainedNuisances", {"top_rate"}),
        ("rgx{top.*}", set(LINES)),
        ("var{.*[es]}", {"lumi"}),
    ):
        assert set(floating(model.freeze(word))) == left
    both, _ = combine([card(["mm"]), card(["mm"])], separate="rgx{j.+}")
    assert {"ch1/jets", "ch2/jets", "lumi"} < set(floating(both))
    for word, words in (("rgx{lum}", "no parameter matches"), ("rgx{(}", "no regular expression")):
        with pytest.raises(ValueError, match=words):
            model.freeze(word)


def test_formulas_by_hand():
    nuisances = {
        "a": Formula(lambda ratio, c, t: ratio * c * (1 + t / 10), ["ratio", "c", "t"], "A"),
        "ratio": Formula(lambda b, d: b / d, ["b", "d"]),
        "b": Sideband(4, {"B": [0, 1]}),
        "c": Free(),
        "d": Free("B"),
        "t": Scale(),
    }
    model = Model.from_processes({"s": [1, 0]}, {"A": [2, 0], "B": [0, 4]}, nuisances)
    values = {"b": 5, "c": 3, "d": 2, "t": 1}
    assert_allclose(model.background, [8, 4])
    assert_allclose(yields(model, values, 0), [16.5, 10])
    assert_allclose(model.freeze(values).background, [16.5, 10])
    assert list(floating(select(model, None, "1")[0])) == ["b", "d"]
    both, _ = combine([(model, None)] * 2, separate=["c"])
    assert_allclose(yields(both, values | {"ch1/c": 3, "ch2/c": 6}, 0), [16.5, 10, 33, 10])


def test_the_manual(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/combining.md").read_text()
    code, printed = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed


LUMI = one_bin(lumi=Scale({"b": 1.1}))


def held(value):
    return LUMI[0].freeze({"lumi": value}), [1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: LUMI[0].freeze("Lumy"), "no parameter matches 'Lumy'; the nearest names are lumi"),
        (lambda: LUMI[0].freeze(["lumi"]), "separate arguments"),
        (lambda: held(7.5), "cannot be held at 7.5; its bounds are -7 and 7"),
        (lambda: held(np.nan), "cannot be held at nan"),
        (lambda: held([1, 2]), "give one number"),
        (lambda: select(*LUMI), "no channel"),
        (lambda: select(*LUMI, "sr*"), r"no channel matches 'sr\*'; the names are 0"),
        (lambda: select(LUMI[0], [1, 2], "0"), "observed has length 2"),
        (lambda: combine([]), "give a list or a dict"),
        (lambda: combine("card.txt"), "give a list or a dict"),
        (lambda: combine(LUMI), "the part 'ch1' is a .*give a path, or a pair"),
        (lambda: combine({1: LUMI}), "a label is a string"),
        (lambda: combine([LUMI], separate=["jets"]), "no parameter matches 'jets'"),
        (lambda: combine([held(1), held(2)]), "frozen at 1 in 'ch1' and at 2 in 'ch2'"),
        (
            lambda: combine({"a": LUMI, "b": one_bin(lumi=Free("b"))}),
            r"'lumi' is a Gaussian of 0 ± 1 in 'a' and free in 'b'.*separate=\['lumi'\]",
        ),
        (
            lambda: combine([LUMI, one_bin(t=Scale(), lumi=Formula(jax.numpy.exp, "t", "b"))]),
            "a formula in 'ch2' and a parameter in 'ch1'",
        ),
        (lambda: one_bin(x=Free()), "moves no process, and no Formula takes it"),
        (lambda: one_bin(x=Formula(abs, "y", "b")), "takes 'y', which is not a shared nuisance"),
        (lambda: one_bin(x=Formula(abs, "y", "b"), y=Formula(abs, "x")), "in a circle"),
        (lambda: Formula(abs, ["x", "y"]), "fails on 2 traced scalars"),
        (lambda: Formula(lambda x: (x, x), "x"), "one real scalar"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()

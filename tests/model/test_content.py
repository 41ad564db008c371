"""A model is its leaves and its static data: what survives JAX, masks, ranges and stacks."""

import pickle

import hist
import jax
import numpy as np
import pytest
import uproot
from by_hand import rates_at
from numpy.testing import assert_allclose, assert_array_equal
from oracle import ROOT
from scipy import stats

import gpjax
from gpjax import Model, Parameter, combine, select, stack
from gpjax._model import checks
from gpjax._model.model import padded
from gpjax.nuisances import Formula, Free, PerChannel, Scale, Shape, Sideband

HEAD = "bin a a b b\nprocess S B S B\nprocess 0 1 0 1\nrate {} 4 2 8\n"
LINES = "lumi lnN 1.1 1.1 1.1 1.1\njets lnN - 0.8/1.1 - 1.3\nside gmN 16 - - - 0.5\n"
FREE = "norm rateParam * B 1 [0,5]\n"


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cards")

    def read(lines=LINES, signal=3):
        (folder / "card.txt").write_text(HEAD.format(signal) + lines)
        return gpjax.read(folder / "card.txt")[0]

    return read


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """A template card, whose kinds of per-bin parameter follow the `variances`."""
    folder = tmp_path_factory.mktemp("shapes")

    def read(
        variances=(0.1, 9, 4),
        lines="a shape - 1\n* autoMCStats 20\n",
        top=3,
        up=(8, 7, 4),
        down=(9, 4, 1),
    ):
        with uproot.recreate(folder / "shapes.root") as file:
            contents = {"S": [1, 2, 3], "B": [9, 6, 2], "B_aUp": up, "B_aDown": down}
            for name, values in contents.items():
                histogram = hist.Hist.new.Reg(3, 0, top).Weight()
                histogram[...] = np.stack([values, variances], axis=1)
                file[name] = histogram
        (folder / "card.txt").write_text(
            "shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC\nbin x x\nprocess S B\n"
            "process 0 1\nrate -1 -1\n" + lines
        )
        return gpjax.read(folder / "card.txt")[0]

    return read


def ratio(x, y):
    return x / y


def built():
    nuisances = {
        "lumi": Scale({"S": 1.1, "B": [1.1, 1.2]}),
        "shape": Shape({"B": [5, 8]}, {"B": [3, 9]}),
        "side": Sideband(4, {"C": [0.5, 0]}),
        "stat": PerChannel({"B": 0.4}),
        "free": Free(),
        "ratio": Formula(ratio, ["side", "free"], "C"),
    }
    return Model.from_processes(
        {"S": [3, 2]}, {"B": [4, 8], "C": [2, 1]}, nuisances, names=["a", "b"]
    )


def workspace():
    def sample(name, data, *modifiers):
        modifiers = [{"name": x, "type": kind, "data": y} for x, kind, y in modifiers]
        return {"name": name, "data": data, "modifiers": modifiers}

    samples = [
        sample("S", [3, 2], ("mu", "normfactor", None), ("x", "normsys", {"hi": 1.2, "lo": 0.9})),
        sample("B", [4, 8], ("y", "shapesys", [1, 2]), ("x", "normsys", {"hi": 0.8, "lo": 1.1})),
    ]
    return {
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [5, 9]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


PLAIN = Model([3, 2], [4, 8], [1, 2], signal_sigma=0.1, prior="gamma", names=["a", "b"])
CORRELATED = Model([3, 2], [4, 8], [1, 2], correlation=[[1, 0.5], [0.5, 1]])
FILLED = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5] * 4 + [1.5] * 9)
WAYS = {
    "arrays": lambda card, shapes: PLAIN,
    "correlated": lambda card, shapes: CORRELATED,
    "histograms": lambda card, shapes: Model.from_histograms(FILLED, FILLED),
    "processes": lambda card, shapes: built(),
    "card": lambda card, shapes: card(LINES + FREE + "theory group = jets\n"),
    "card without nuisances": lambda card, shapes: card(""),
    "templates": lambda card, shapes: shapes(),
    "workspace": lambda card, shapes: gpjax.read(workspace())[0],
    "frozen arrays": lambda card, shapes: PLAIN.freeze({"background[a]": 1.5, "s": 2}),
    "frozen correlated": lambda card, shapes: CORRELATED.freeze({"background[0]": 1}),
    "frozen card": lambda card, shapes: card().freeze({"lumi": 1}),
    "selected": lambda card, shapes: select(shapes(), None, "x[0]", "x[2]")[0],
    "combined": lambda card, shapes: combine([(card(), None), (CORRELATED, None)])[0],
    "masked": lambda card, shapes: card().mask("b"),
    "ranged": lambda card, shapes: card().with_ranges({"jets": (-1, 0.5), "s": (0, 8)}),
    "parametrised": lambda card, shapes: card().parametrize(
        {"S": lambda c: 1 + np.array([2, 3]) * c**2, ("b", "B"): "sqrt(c)"}, {"c": (2, 0, 9)}
    ),
    "new signal": lambda card, shapes: shapes().with_signal([1, 2, 3], {"x": Scale({"signal": 2})}),
    "regions": lambda card, shapes: Model.from_processes(
        {"S": {"sr": FILLED}}, {"B": {"sr": FILLED, "cr": FILLED}}, {"x": PerChannel({"B": 1})}
    ),
    "coffea": lambda card, shapes: gpjax.read_histograms(
        hist.Hist.new.StrCat(["S", "B"], name="process")
        .Reg(2, 0, 2)
        .Weight()
        .fill(list("SBB"), [0, 0, 1]),
        signal="S",
    )[0],
    "table": lambda card, shapes: gpjax.read(ROOT / "examples/tau_to_mu_gamma.csv")[0],
    "from a stack": lambda card, shapes: member(stack([card(), card(FREE)]), 0),
}
TRIPS = {
    "map": lambda model: jax.tree.map(lambda x: x, model),
    "jit": jax.jit(lambda model: model),
    "device_put": jax.device_put,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
}


def member(models, i):
    return jax.tree.map(lambda x: x[i], models)


def names(model):
    index = model._index()
    frozen = [(p.name, p.frozen) for p in model.pois + model.parameters]
    return model.names, frozen, model.groups, list(index.processes), model.prior, model._shared


def assert_same(found, expected, rtol=1e-6):
    """The same names, and the same arrays for every engine."""
    assert names(found) == names(expected)
    assert found._held() == pytest.approx(expected._held(), rtol)
    for engine in ["_joint"] + ["_channels"] * (not expected._shared):
        ours, theirs = (getattr(model, engine)() for model in (found, expected))
        jax.tree.map(lambda x, y: assert_allclose(1.0 * x, 1.0 * y, 10 * rtol, 1e-5), ours, theirs)


def edited(model):
    first, *_, last = model._outline.channels
    frozen = model.freeze("constrained", "free").mask(last)
    both, _ = combine([(model, None), (model, None)])
    return select(frozen, None, first)[0], frozen, both


@pytest.mark.parametrize("way", WAYS)
def test_a_model_is_its_leaves_and_its_static_data(way, card, shapes):
    model = WAYS[way](card, shapes)
    assert all(x.dtype == float and np.isfinite(x).all() for x in jax.tree.leaves(model))
    assert set(vars(model)) == {*model._leaves, *model._static}
    edits = edited(model)
    for trip in TRIPS.values():
        back = trip(model)
        assert jax.tree.structure(back) == jax.tree.structure(model)
        assert str(back).splitlines()[1:] == str(model).splitlines()[1:] or model.prior
        for found, expected in zip((back, *edited(back)), (model, *edits), strict=True):
            assert_same(found, expected)


def test_arrays_that_can_be_written_to_are_read_anew():
    model = jax.tree.map(np.array, PLAIN)
    assert model._joint().background[0] == 4
    model.background[0] = 5
    assert model._joint().background[0] == 5


def probe(model):
    """The total rate at a point away from the nominal one."""
    joint = model._joint()
    p = joint.parameters
    return joint.rates(1.5, p.start + 0.1 * ~p.fixed).sum()


SLOW = [pytest.param(way, marks=pytest.mark.slow) for way in ("processes", "selected", "workspace")]


@pytest.mark.parametrize("way", ["frozen arrays", "card", *SLOW])
def test_edits_under_jit(way, card, shapes, x64):
    def results(model):
        return [
            (x.signal, x.background, probe(x), checks.failures(x._faults())) for x in edited(model)
        ]

    model = WAYS[way](card, shapes)
    jax.tree.map(assert_allclose, jax.jit(results)(model), results(model))


@pytest.mark.parametrize("way", ["frozen arrays", "processes", "templates", "parametrised"])
def test_the_gradient_in_a_model(way, card, shapes, x64):
    model = WAYS[way](card, shapes)
    slopes, rng = jax.jit(jax.grad(probe))(model), np.random.default_rng(0)
    step = jax.tree.map(lambda x: x * rng.normal(size=x.shape), model)
    high, low = (
        probe(jax.tree.map(lambda x, d, h=h: x + h * d, model, step)) for h in (1e-6, -1e-6)
    )
    found = sum(jax.tree.leaves(jax.tree.map(lambda x, d: np.sum(np.asarray(x) * d), slopes, step)))
    assert found == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_a_gradient_shows_the_slopes_in_the_yields(card, x64):
    slopes = jax.grad(probe)(card("lumi lnN 1.1 - - 1.2\n"))
    assert_allclose([slopes.signal, slopes.background], [[1.5 * 1.1**0.1, 1.5], [1, 1.2**0.1]])


def test_what_shares_a_program(card):
    traces = []

    @jax.jit
    def total(model):
        traces.append(model)
        return model.freeze("theory").background.sum()

    group = FREE + "theory group = lumi\n"
    model, sparse = (
        card(LINES + group),
        card(LINES.replace("1.1 1.1 1.1 1.1", "- 2 - -") + group, 5),
    )
    assert total(model) == pytest.approx(12)
    assert total(model.freeze({"lumi": 1, "norm": 2, "s": 0})) == pytest.approx(26.4)
    assert total(sparse.freeze({"lumi": 1})) == pytest.approx(16)
    assert len(traces) == 1
    total(card(LINES + FREE + "theory group = jets\n"))
    assert len(traces) == 2


def test_a_traced_free_factor_is_bad_input_to_the_marginal_likelihood(card):
    bad = jax.jit(lambda model: checks.failures(model._marginal_faults()))
    assert bad(card(FREE)) and not bad(card(FREE).freeze("norm"))


def test_an_edit_does_not_hide_a_traced_fault():
    bad = jax.jit(lambda b: Model(1, [b, 3], 1, max_count=50).mask("1")._bad())
    assert bad(-2.0) and not bad(2.0)


def test_padding_keeps_a_model_and_gives_it_anothers_shapes(card):
    rooms, small = {}, select(card("lumi lnN 1.1 - - -\n"), None, "a")[0].freeze({"lumi": 1})
    large, grown = (padded(x, rooms) for x in (select(card(LINES + FREE), None, "a")[0], small))
    shapes = [jax.tree.map(np.shape, model._joint()) for model in (large, grown)]
    assert repr(shapes[0]) == repr(shapes[1])
    assert names(grown) == names(small) and grown.signal == pytest.approx(3.3)


def test_a_mask_hides_channels_from_the_fit_alone(card):
    model = card().mask("a")
    assert_allclose([model.signal, model.background], [[3, 2], [4, 8]])
    assert_allclose(rates_at(model, 2, {"lumi": 1}), [0, 13.2], atol=1e-50)
    assert "masked:     a" in str(model)
    both, _ = combine([(card(), None), (model, None)])
    assert_array_equal(select(both, None, "*/a")[0]._masked, [False, True])


def test_masked_independent_channels_stay_independent():
    model = Model([3, 2], [4, 8], names=["a", "b"]).mask("b")
    both, _ = combine([(model, None), (Model(1, 2), None)])
    assert not model._shared and not both._shared and both.parameters[0].name == "background[ch1/a]"
    assert_allclose([both.background, both._channels().background], [[4, 8, 2], [4, 0, 2]])
    limit = float(gpjax.upper_limit(model, [6, 0]).value)
    assert stats.poisson.cdf(6, 4 + 3 * limit) / stats.poisson.cdf(6, 4) == pytest.approx(0.05)


def test_ranges(card):
    model = card(LINES + FREE).with_ranges({"constrained": (None, 20), "norm": (2, None)})
    model = model.with_ranges({"jets": (1, 1), "s": (-1, 0.5)})
    assert {p.name: (p.lower, p.upper, p.frozen) for p in model.parameters} == {
        "lumi": (-7, 20, False),
        "jets": (1, 1, True),
        "side": (0, 20, False),
        "norm": (2, 5, False),
    }
    assert model.pois == (Parameter("s", 0.5, None, -1, 0.5, False),)
    assert_allclose(model.background, [8.8, 20.8])
    # The bound cuts into the sideband's prior, from which toys are then drawn.
    place = model._index().theta[2]
    assert model._joint().parameters.kept[1, place] == pytest.approx(stats.gamma.cdf(20, 17))
    assert not PLAIN.with_ranges({"s": (0, 3)})._shared
    assert PLAIN.with_ranges({"background[a]": (0.5, 2)})._shared


def test_s_is_frozen_by_its_name_alone(card):
    assert not card().freeze("*").pois[0].frozen
    strength = card().freeze({"s": 0.5})._joint().strength
    assert (strength.start, strength.fixed) == (0.5, True)
    own = card("s lnN - 2 - -\n").freeze({"s": 1})
    assert not own.pois[0].frozen and own.background[0] == pytest.approx(8)


def assert_is_padded(found, expected):
    """Whatever `found` has beyond `expected` is frozen, and moves nothing."""
    given = {p.name: p for p in expected.parameters}
    own = {
        p.name: p.name if p.name in given else p.name.rpartition("[")[0] for p in found.parameters
    }
    floating = {p.name: p for p in found.parameters if not p.frozen}
    assert sorted(own[x] for x in floating) == sorted(x for x in given if not given[x].frozen)
    rng, values = np.random.default_rng(0), {}
    for name, p in floating.items():
        assert vars(p) | {"name": own[name]} == pytest.approx(vars(given[own[name]]))
        values[name] = p.nominal + rng.uniform(0.1, 0.9) * (p.sigma or 1)
    true = rates_at(expected, 1.5, {own[name]: x for name, x in values.items()})
    assert_allclose(rates_at(found, 1.5, values), true, 1e-12, 1e-20)


def test_a_stack_pads_what_some_models_lack(card, shapes):
    formula = "k extArg 2 [0,5]\nf rateParam a B ({}*@0) k\n"
    for models in (
        [card(), card(FREE, 5), card("jets lnU - 2 - -\n").mask("a"), card(""), built(), PLAIN],
        [card(formula.format(2)), card(formula.format(3)), card("k rateParam b B 1\n")],
        [shapes(), shapes([9, 0.1, 0.3], top=6), shapes(lines="a shape - 0.5\nx lnN 2 -\n")],
        [PLAIN, PLAIN.freeze({"background[a]": 2}), card("")],
        [CORRELATED, Model(1, [2, 3], 1), Model(1, [2, 3], 1, prior="gamma")],
    ):
        stacked = stack(models)
        assert_allclose(stacked.background, [model.background for model in models])
        for i, model in enumerate(models):
            assert_is_padded(member(stacked, i), model)
            assert_is_padded(select(member(stacked, i), None, "*")[0], model)


def test_cards_with_the_same_names_have_one_structure(shapes):
    """One's variations keep its total, and its bins have other edges."""
    lines = "a shape - 1\nx lnN {}\n"
    first = shapes(lines=lines.format("1.1 0.9/1.2"))
    second = shapes(lines=lines.format("- 0.8/1.2"), top=6, up=[8, 7, 2], down=[10, 5, 2])
    stacked = jax.tree.map(lambda *x: np.stack(x), first, second)
    assert_allclose(stacked.freeze({"a": 1}).background, [[8, 7, 4], [8, 7, 2]])


def test_a_stack_of_independent_channels_stays_so():
    plain = stack([Model(1, 3), Model(2, 900, 30, signal_sigma=0.1, prior="gamma")])
    assert (type(plain), plain.prior, plain._tables) == (Model, "gamma", (2048, True))
    frozen = stack([PLAIN, PLAIN.freeze("background[a]")])
    assert not frozen._shared
    assert_allclose(frozen.background_sigma, [[1, 2], [0, 2]])


def test_stacked_cards_keep_their_own_groups(card, x64):
    models = [card(LINES + "theory group = jets\n"), card(LINES + "theory group = lumi\n"), card()]
    stacked, expected = stack(models), [[4.4, 10.4], [4.4, 8.8], [4, 8]]
    found = jax.jit(jax.vmap(lambda model: model.freeze({"theory": 1}).background))(stacked)
    assert_allclose(found, expected)
    assert_allclose(stacked.freeze({"theory": 1}).background, expected)
    assert [member(stacked, i).groups["theory"] for i in range(3)] == [("jets",), ("lumi",), ()]


@pytest.mark.slow
def test_limits_of_a_stack(shapes, x64):
    def limit(model):
        return gpjax.upper_limit(model, [11, 5, 3], method=gpjax.Asymptotic()).value

    models = [shapes(), shapes([9, 0.1, 0.3], "x lnN 1.2 1.1\ng group = x\n* autoMCStats 20\n")]
    assert_allclose(jax.vmap(limit)(stack(models)), [limit(model) for model in models], 1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: PLAIN.mask(), "no channel"),
        (lambda: PLAIN.mask("c"), "no channel matches 'c'"),
        (lambda: PLAIN.mask("a").mask("b"), "mask every channel"),
        (lambda: gpjax.cls(Model([1, 0], 2).mask("0"), [1, 1], 1), "must not be masked"),
        (lambda: PLAIN.with_ranges(["s"]), "give a dict"),
        (lambda: PLAIN.with_ranges({"s": 3}), r"give \(lower, upper\)"),
        (lambda: PLAIN.with_ranges({"s": (2, 1)}), "from 2 to 1: give the lower bound first"),
        (lambda: PLAIN.with_ranges({"s": (np.nan, 1)}), "from nan to 1"),
        (lambda: PLAIN.with_ranges({"background": (-1, 2)}), "never negative"),
        (lambda: PLAIN.freeze({"s": 3}).with_ranges({"s": (0, 2)}), "it is frozen at 3"),
        (lambda: PLAIN.with_ranges({"s": (0, 2)}).freeze({"s": 3}), "cannot be held at 3"),
        (lambda: stack([]), "no model"),
        (lambda: stack(PLAIN), "give a list"),
        (lambda: stack([PLAIN, (PLAIN, [1, 2])]), r"models\[1\] is a tuple"),
        (lambda: stack([PLAIN, CORRELATED]), "has the channels 0, 1, and models.0. has a, b"),
        (lambda: select(stack([built()] * 2), None, "a"), "jax.vmap"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()

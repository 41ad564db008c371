import itertools
import re

import jax
import numpy as np
import pytest
from by_hand import assert_same_model, rates_at
from cards import counting, rates_by_name
from numpy.testing import assert_allclose

import gpjax
from gpjax._formats.read import read_alike
from gpjax._model.arithmetic import parse

HEADER = counting({"sr": 12, "cr": 55}, ["sr sig 4", "sr top 10", "cr top 50", "cr none 0"])
N = "n rateParam cr top 1 [0,5]"
# What RooFormulaVar gives in ROOT 6.40, for a = 1.5 and b = 2.5.
ROOT = {
    "@0*1/2": 0.75,
    "1./2*@0": 0.75,
    "1e1/4*@0": 3.75,
    "@0/@1/2": 0.3,
    "@0-@1-1": -2.0,
    "@0*-@1": -3.75,
    "@0+-@1": -1.0,
    "@0--@1": 4.0,
    "+@0": 1.5,
    "-@0^2": -2.25,
    "-@0**2": -2.25,
    "3-@0^2": 0.75,
    "2*@0^2": 4.5,
    "@0/2^2": 0.375,
    "2^2/8*@0": 0.75,
    "2^3^2*@0": 768.0,
    "@0^@1^2": 12.605798741586476,
    "@0^-2": 0.4444444444444444,
    "@0^-@1*3": 1.0886621079036347,
    "@0^-@1^2": 0.07932857096163247,
    "@0^2^-1": 1.224744871391589,
    "1e-1^2*@0": 0.015,
    "(@0+1)^2": 6.25,
    "(-@0)^3": -3.375,
    "pow(-@0,2)": 2.25,
    "exp(@0)^2": 20.085536923187664,
    "TMath::Exp(@0)": 4.4816890703380645,
    "log(@0)": 0.4054651081081644,
    "TMath::Log(@0)": 0.4054651081081644,
    "log10(@0)": 0.17609125905568124,
    "sqrt(@0)": 1.224744871391589,
    "TMath::Sqrt(@0)": 1.224744871391589,
    "fabs(-@0)": 1.5,
    "min(@0,2.)": 1.5,
    "a*b": 3.75,
    "x[0]*x[1]": 3.75,
}
INTEGER_DIVISIONS = {
    "@0*(1/2)": 0.0,
    "1/2*@0": 0.0,
    "(-7/2)*@0": -4.5,
    "@0^(1/2)": 1.0,
    "abs(-3)/2*@0": 1.5,
    "TMath::Max(3,1)/2*@0": 1.5,
}


@pytest.fixture
def card(tmp_path):
    def written(*block, rooms=None, **options):
        (tmp_path / "card.txt").write_text(HEADER + "\n".join(block))
        return read_alike({} if rooms is None else rooms, tmp_path / "card.txt", **options)[0]

    return written


@pytest.mark.parametrize(("text", "value"), (ROOT | INTEGER_DIVISIONS).items())
def test_the_arithmetic_is_roots(text, value):
    notes = []
    function, arguments, *_ = parse(text, ["a", "b"], notes)
    assert function(*({"a": 1.5, "b": 2.5}[x] for x in arguments)) == pytest.approx(value, 1e-14)
    assert ["integers" in note for note in notes] == [True] * (text in INTEGER_DIVISIONS)


def test_a_formula_has_derivatives_where_a_base_is_zero_or_negative(x64):
    function, *_ = parse("@0^1+@0^2+pow(@0,3)", ["a"], [])
    curvature = jax.jit(jax.vmap(jax.grad(jax.grad(function))))
    assert_allclose(curvature(np.array([0.0, -2.0])), [2, -10])


def test_equal_arithmetic_makes_equal_functions():
    def function(text):
        return parse(text, ["a", "b"], []).function

    assert len({*map(function, ["@0^2*@1", "((pow(@0,2.0))*@1)", "TMath::Power(b,2)*a"])}) == 1
    assert len({*map(function, ["@0*@1", "@0*@0", "@0*1", "@0*0", "@0/@1", "@0+@1"])}) == 6


def test_cards_that_differ_in_numbers_have_one_structure(card):
    rooms = {}
    first, second = (
        card(N, f"c extArg {c} [const]", f"m rateParam sr top {text} n,c", rooms=rooms)._joint()
        for c, text in ((0.8, "(@0*@1)"), (0.6, "@0*@1"))
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_formulas_nest_in_any_order_of_lines(card):
    lines = [N, "m rateParam sr top @0/@1 twice,c", "twice rateParam cr none 2*@0 n", "c extArg 4"]
    for order in itertools.permutations(lines):
        model = card(*order)
        assert_allclose(model.background, [5, 50])
    assert sorted(model.groups["free"]) == ["c", "n"]
    assert_allclose(rates_at(model, 1, {"n": 3, "c": 5}), [4 + 12, 150])


@pytest.mark.parametrize(
    ("block", "same"),
    [
        ([N, "m rateParam sr top (@0) n"], ["n rateParam * top 1 [0,5]"]),
        (
            ["c extArg 2 [0,9]", "m rateParam * top @0*@1 c,n", N],
            ["c rateParam * top 2 [0,9]", "n rateParam * top 1 [0,5]", N],
        ),
        (["t param 0 1 [-7,7]", "m rateParam * top 1.2^@0 t"], ["t lnN - 1.2 1.2 -"]),
        (["7 lnN 1.1 - - -", "m rateParam * top 1.2^@0 7"], ["7 lnN 1.1 1.2 1.2 -"]),
        (["t lnN - - - -", "m rateParam * top 1.2^@0 t"], ["t lnN - 1.2 1.2 -"]),
        (
            ["t extArg 3 [const]", "t param 1 0.1", "m rateParam * top @0 t"],
            ["t rateParam * top 1", "t param 1 0.1"],
        ),
        (
            [
                N,
                "m rateParam sr top @0 n",
                "m rateParam cr none (@0) n",
                "nuisance edit rename n k",
            ],
            ["k rateParam * top 1 [0,5]"],
        ),
        (
            ["k rateParam cr none 1", "m rateParam * top @0 n,k", N],
            ["n rateParam * top 1 [0,5]", N],
        ),
    ],
)
def test_a_formula_is_the_card_without_it(card, block, same):
    assert_same_model(card(*block), card(*same))


def test_constants(card):
    block = "c extArg 0.5 [const]", "m rateParam * top @0*@1/100 c,MH", "k rateParam sr top 2*3 c"
    model = card(*block, mass=400)
    assert_allclose(model.background, [120, 100])
    assert [(p.name, p.frozen) for p in model.parameters] == [("c", True), ("MH", True)]


def test_a_given_mass_replaces_the_cards_own(card):
    block = "MH extArg 100 [const]", "m rateParam * top @0/100 MH"
    assert_allclose(card(*block).background, [10, 50])
    assert_allclose(card(*block, mass=300).background, [30, 150])


@pytest.mark.parametrize(
    ("block", "yields"),
    [
        (["m rateParam * top 1-sqrt(@0)/4 r"], [4 * 4 + 5, 25]),
        (["r extArg 1 [0,20]", "m rateParam sr sig @0*@1 r,n", N], [4 * 4 * 4 + 10, 50]),
        (["r rateParam * * 1"], [4 * 4**2 + 4 * 10, 4 * 50]),
    ],
)
def test_a_card_that_is_not_linear_has_r_for_its_parameter_of_interest(card, block, yields):
    model = card(*block)
    assert [(p.name, p.lower, p.upper) for p in model.pois] == [("r", 0, np.inf)]
    assert_allclose(rates_by_name(model, {"r": 4}), yields)


def test_a_formula_of_r_on_an_empty_column_leaves_the_card_linear(card):
    assert [p.name for p in card("n rateParam * top 1", "m rateParam cr none @0^2 r").pois] == ["s"]


def test_a_freeze_takes_an_external_argument_alone(card):
    block = "c1 extArg 2", "c2 lnN 1.1 - - -", "m rateParam * top @0 c1", "nuisance edit freeze c."
    assert [p.frozen for p in card(*block).parameters] == [True, False]


def test_a_formula_of_constrained_parameters_takes_the_papers_statistic(card):
    models = card("t param 0 1 [-7,7]", "m rateParam * top 1.2^@0 t"), card("t lnN - 1.2 1.2 -")
    method = gpjax.Toys(2000, jax.random.key(0))
    first, second = (gpjax.cls(model, [12, 55], s=1.5, method=method).value for model in models)
    assert_allclose(first, second, 1e-6)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("sin(@0) n", "unknown function 'sin'"),
        ("__import__('os').abort() n", "without spaces|unknown function"),
        ("@0*q n", "'q', which is not among its arguments"),
        ("@0*@1 n", "uses @1, but its arguments end at @0"),
        ("@0*@1 n,q", "takes 'q', which no .* defines"),
        ("@0 n,q", "takes 'q'"),
        ("@0 MH", "--mass"),
        ("@0 m", "'m' depends on itself"),
        ("(@0 n", r"ends where '\)' should follow"),
        ("@0) n", r"has '\)' at character 3"),
        ("@0*/2 n", "has '/' at character 4"),
        ("2@0 n", "not an operator"),
        ("pow(@0) n", "not ','"),
        ("exp(@0,2) n", r"not '\)'"),
        ("@0>1?1:2 n", "has '>'"),
        ("@0 * @1 n,n", "without spaces"),
        ("@0*@1 n, n", "without spaces"),
        ("(@0)", "followed by its arguments"),
        ("1,5 [0,9]", "'1,5' is not a number"),
        ("1e999*@0 n", "give a number"),
        ("010*@0 n", "octal"),
        ("1/0*@0 n", "divides by zero"),
        ("1/(@0-1) n", "is inf at the start values, n = 1"),
        ("log(-@0) n", "is nan at the start values"),
        pytest.param("+".join(["@0"] * 4000) + " n", "the limit is 10,000", id="long"),
        pytest.param("(" * 51 + "@0" + ")" * 51 + " n", "limit of 50", id="brackets"),
        pytest.param("-" * 3000 + "@0 n", "limit of 50", id="signs"),
        pytest.param("@0^" * 3000 + "1 n", "limit of 50", id="powers"),
    ],
)
def test_a_bad_formula_is_refused_with_its_line(card, formula, words):
    with pytest.raises(ValueError, match=rf"card\.txt: line 8: .*({words})"):
        card(N, f"m rateParam sr top {formula}")


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (["m rateParam sr top @0 k", "k rateParam cr top @0 m"], "depends on itself"),
        (["m rateParam sr top @0 n", "m rateParam cr top 2*@0 n"], "otherwise on line 8"),
        (["m rateParam sr top @0 n", "m param 1 0.1"], "one name has one type"),
        (["k flatParam", "m rateParam sr top @0 k"], "takes 'k'"),
        (["c extArg other.root:w"], "RooWorkspace"),
        (["c extArg"], "write this as"),
        ([f"m{i} rateParam sr top {i}{'+@0' * 3000} n" for i in range(9)], "limit of 50,000"),
        (["c extArg 3 [0,1]"], "outside its range"),
        (
            [f"m{i + 1} rateParam sr top @0 {f'm{i}' if i else 'n'}" for i in range(101)],
            "limit of 100",
        ),
    ],
)
def test_bad_definitions(card, block, words):
    with pytest.raises(ValueError, match=rf"card\.txt: line \d+: .*{re.escape(words)}"):
        card(N, *block)


def test_a_long_sum_is_not_deep():
    function, *_ = parse("+".join(["@0"] * 3000), ["a"], [])
    assert function(0.5) == 1500


def test_named_parameters_take_spaces_and_true_division():
    function, arguments, *_ = parse(" mu - 1/2 * sqrt(mu) + 010 * c^2 ")
    assert arguments == ("mu", "c")
    assert function(4.0, 3.0) == 93
    assert parse("1/4").arguments == ()
    with pytest.raises(ValueError, match="by its name"):
        parse("@0 * 2")


def test_a_card_warns_of_a_lost_remainder(card):
    with pytest.warns(UserWarning, match="line 8: 1/2 in the formula is 0"):
        card(N, "m rateParam sr top @0+1/2 n")

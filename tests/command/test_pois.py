"""--poi and --parameter, on two channels whose likelihoods have closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
from oracle import close
from scipy import optimize, stats

from gpjax._command import figures

CARD = """bin one two
observation 150 90
bin one one one two two
process ggH qqH bkg qqH bkg
process -1 0 1 0 1
rate 20 10 100 25 40
"""
TWO = "--poi", "ggH=a", "--poi", "qq*=b"
COUNTS = np.array([150, 90])


def rise(rates):
    return 2 * np.sum(stats.poisson.logpmf(COUNTS, COUNTS) - stats.poisson.logpmf(COUNTS, rates))


def profiled_b(b):
    """a makes up for any b in the first channel."""
    return rise([150, 40 + 25 * b])


@pytest.fixture
def card(write):
    return write("card.txt", CARD)


@pytest.fixture
def drawn(monkeypatch):
    axes, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda f, path: (axes.extend(f.axes), save(f, path)))
    return axes


def test_a_fit_lists_each_with_its_interval_and_their_correlation(run, card, drawn):
    code, printed, _ = run("fit", card, *TWO, "--json", "--plot", "both.png")
    a, b = printed["pois"]
    ends = [optimize.brentq(lambda x: profiled_b(x) - 1, *side) for side in ((0, 2), (2, 5))]
    close([a["best_fit"], b["best_fit"], *b["pieces"][0]], [1.5, 2, *ends], 1e-4)
    # b = (m - 40) / 25 and a = (n - 100 - 10 b) / 20.
    variance = 90 / 25**2
    true = -variance / 2 / np.sqrt(variance * (150 / 20**2 + variance / 4))
    close(printed["correlation"], [[1, true], [true, 1]], 1e-4)
    assert (code, drawn[0].get_xlabel(), drawn[0].get_ylabel()) == (0, "a", "b")
    for path, level in zip(drawn[0].collections[-1].get_paths(), (2.2957, 5.9915), strict=True):
        close(path.vertices[0], path.vertices[-1], 1e-9)
        close([rise([100 + 20 * a + 10 * b, 40 + 25 * b]) for a, b in path.vertices], level, 0.02)

    out = run("fit", card, *TWO, "--parameter", "b", "--plot", "b.png")[1]
    assert re.search(
        rf"best fit +b = 2 -.*best fit +a = 1.5 -.*\nb +\+1.000 +{true:.3f}", out, re.S
    )
    values, curve = drawn[-1].lines[0].get_data()
    close(curve, list(map(profiled_b, values)), 0, 1e-4)


def test_an_interval_in_two_pieces_is_printed_so(run, card):
    flags = "--poi", "ggH=1.5", "--poi", "qqH=c**2", "--range", "c=-3,1.45"
    code, out, _ = run("fit", card, *flags)
    ends = re.search(r"interval +(\S+) to (\S+) and (\S+) to (\S+),", out).groups()
    low, high = (
        np.sqrt(optimize.brentq(lambda b: rise([130 + 10 * b, 40 + 25 * b]) - 1, *side))
        for side in ((0, 2), (2, 5))
    )
    close(list(map(float, ends)), [-high, -low, low, 1.45], 1e-3)
    assert (code, "above it lies its bound" in " ".join(out.split())) == (0, True)


def test_a_limit_needs_a_choice_and_goes_to_the_formulae(run, card, write):
    code, out, err = run("limit", card, *TWO)
    assert (code, out, "interest: a, b; choose one with --parameter" in err) == (2, "", True)
    code, printed, err = run("limit", card, *TWO, "--freeze", "a=1.5", "--json")
    assert (code, printed["parameter"], printed["method"]) == (0, "b", "asymptotic")
    assert "using the asymptotic formulae, as the model has parameters of interest" in err
    # With a frozen, ggH is a background.
    plain = write("plain.txt", CARD.replace("-1 0 1", "2 0 1").replace("20 10", "30 10"))
    true = run("limit", plain, "--asymptotic", "--json")[1]
    close([printed["limit"], *printed["expected"]], [true["limit"], *true["expected"]], 1e-4)

    chosen = run("limit", card, *TWO, "--parameter", "b", "--json")[1]
    assert run("scan", card, *TWO, "--parameter", "b", "--json")[1][0]["limit"] == chosen["limit"]
    assert chosen["limit"] > printed["limit"]


def test_a_factor_may_be_for_some_channels(run, card):
    printed = run("fit", card, "--poi", "one/*H=a", "--poi", "two/qqH=b", "--json")[1]
    close([x["best_fit"] for x in printed["pois"]], [50 / 30, 2], 1e-4)


def test_the_report_shows_each_and_their_contours(run, card):
    code = run("report", card, *TWO, "-o", "page.html")[0]
    text = " ".join(re.sub("<.*?>", " ", Path("page.html").read_text()).split())
    assert code == 0 and re.search(r"a 1.500 .* b 2.000 1.634 to 2.393 correlation", text)
    assert all(x in text for x in ("Both together", "The likelihood of b", "with --parameter"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("limit --poi ggH", "not PATTERN=FORMULA"),
        ("limit --poi ttH=a", "--poi: "),
        ("limit --poi ggH=a+", "--poi: "),
        ("limit --poi ggH=a --parameter c", "no parameter 'c'; those of interest"),
        ("limit --poi ggH=a --freeze a", "every parameter of interest is frozen"),
        ("limit --poi ggH=a --toys 100", "add --asymptotic"),
        ("interval --poi ggH=a --poi qqH=b", "choose one with --parameter"),
        ("fit --poi ggH=a --poi qqH=b --impacts", "choose one with --parameter"),
        ("fit --poi ggH=a --poi qqH=b --poi bkg=c --plot a.png", "choose among a, b, c"),
    ],
)
def test_bad_input_gets_one_line(run, card, arguments, message):
    command, *flags = arguments.split()
    code, out, err = run(command, card, *flags)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err

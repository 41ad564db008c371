"""`gpjax interval` and `gpjax limit --bayesian`."""

import re

import pytest
from oracle import ROOT, close
from scipy import optimize, stats

import gpjax

CARD, WORKSPACE = ROOT / "examples/datacard.txt", ROOT / "examples/workspace.json"


@pytest.fixture
def counts(write):
    return write("t.csv", "signal,background,observed\n1,3,6\n")


def test_the_interval_is_that_of_feldman_and_cousins_table(run, counts):
    code, printed, err = run("interval", counts, "--cl", "0.9", "--json")
    close([printed["lower"], printed["upper"], printed["best_fit"]], [0.15, 8.47, 3], 0, 0.01)
    assert (code, err, printed["method"], printed["cl"]) == (0, "", "exact", 0.9)
    assert 0 <= printed["error"] < 0.01

    code, out, _ = run("interval", counts, "--cl", "0.9")
    assert "Feldman-Cousins interval for s at 90% CL (exact" in out
    ends = re.search(r"lower end +(\S+).*\nupper end +(\S+)", out).groups()
    close(list(map(float, ends)), [0.15, 8.47], 0, 0.01)


def test_shared_uncertainties_get_the_formulae_and_a_note(run):
    code, printed, err = run("interval", CARD, "--json")
    true = gpjax.interval(*gpjax.read(CARD), method=gpjax.Asymptotic())
    close([printed["lower"], printed["upper"]], [true.lower, true.upper], 1e-9)
    assert (code, printed["method"], printed["error"]) == (0, "asymptotic", None)
    assert err.startswith("gpjax: note: using the asymptotic formulae")


def test_the_bayesian_limit_is_the_posteriors_quantile(run, counts):
    # With a flat prior, the posterior's tail is a ratio of Poisson sums.
    true = optimize.brentq(
        lambda s: stats.poisson.cdf(6, 3 + s) / stats.poisson.cdf(6, 3) - 0.1, 0, 30
    )
    code, printed, err = run("limit", counts, "--bayesian", "--cl", "0.9", "--json")
    close(printed["limit"], true, 1e-4)
    assert (code, err, printed["method"], printed["expected"]) == (0, "", "bayesian", [None] * 5)
    out = run("limit", counts, "--bayesian", "--cl", "0.9")[1]
    assert "Bayesian upper limit on s at 90% credibility" in out and "CLs" not in out
    close(float(re.search(r"observed limit +(\S+)", out)[1]), true, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["interval", "blind.csv"], "no observed counts"),
        (["interval", CARD, "--toys", "100"], "add --asymptotic, or --statistic profile"),
        (["interval", "t.csv", "--toys", "100", "--statistic", "nominal"], "no nominal statistic"),
        (["limit", "blind.csv", "--bayesian"], "no observed counts"),
        (["limit", "improper.csv", "--bayesian"], "--prior lognormal"),
        (["limit", WORKSPACE, "--bayesian"], "'top_rate' floats freely"),
        (["limit", "t.csv", "--bayesian", "--asymptotic"], "--asymptotic is for CLs limits"),
        (["limit", "t.csv", "--bayesian", "--plot", "a.png"], "--plot is for CLs limits"),
    ],
)
def test_bad_input_gets_one_line(run, write, counts, arguments, message):
    write("improper.csv", "signal,signal_sigma,background,observed\n1,0.3,3,6\n")
    write("blind.csv", "signal,background\n1,3\n")
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err

"""`gpjax fit`."""

import json
import re

import numpy as np
import pyhf
import pytest
from oracle import ROOT, close
from scipy import optimize, stats

WORKSPACE = ROOT / "examples/workspace.json"
HEADING = "name,signal,background,background_sigma,observed\n"


def by_name(printed):
    return {entry.pop("name"): entry for entry in printed["parameters"]}


@pytest.mark.parametrize("n", [11, 2, 0], ids=["excess", "deficit", "empty"])
def test_one_count_has_the_poisson_likelihoods_interval(run, write, n):
    def rise(s):
        return 2 * (stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, 5.5 + s)) - 1

    best = n - 5.5
    lower = optimize.brentq(rise, -5.4999, best) if n else best
    path = write("t.csv", f"{HEADING}a,1,5.5,0,{n}")
    code, printed, err = run("fit", path, "--json")
    true = [best, lower, optimize.brentq(rise, best, 50)]
    close([printed[key] for key in ("best_fit", "lower", "upper")], true, 0, 1e-3)
    assert (code, printed["goodness_of_fit"]["dof"]) == (0, 0)
    assert ("at a bound" in err, by_name(printed)["s"]["at_bound"]) == (n == 0, n == 0)
    out = run("fit", path)[1]
    assert "no test, as the fit leaves no degree of freedom" in out
    assert ("a yield would be negative" in " ".join(out.split())) == (n == 0)


def test_the_impact_of_a_background_on_one_count(run, write):
    # The count fixes s + b, so s loses what the background gains.
    path = write("t.csv", f"{HEADING}a,2,100,15,130")
    s, background = by_name(run("fit", path, "--impacts", "--json")[1]).values()
    close([s["value"], s["sigma"]], [15, np.sqrt(130 + 15**2) / 2], 1e-4)
    close([background[key] for key in ("pull", "up", "down")], [0, -7.5, 7.5], 0, 1e-3)
    assert (s["pull"], s["up"]) == (None, None)


# pyhf uses a part of jsonschema that is on its way out.
@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
def test_the_background_only_fit_agrees_with_pyhf(run):
    workspace = pyhf.Workspace(json.loads(WORKSPACE.read_text()))
    model = workspace.model()
    optimiser = {"tolerance": 1e-12}
    true = pyhf.infer.mle.fixed_poi_fit(0, workspace.data(model), model, **optimiser)
    code, printed, _ = run("fit", WORKSPACE, "--background-only", "--json")
    found = by_name(printed)
    close(
        [found[name]["value"] for name in model.config.par_names if name != "mu"],
        np.delete(true, model.config.poi_index),
        0,
        2e-3,
    )
    test = printed["goodness_of_fit"]
    close(test["p"], stats.chi2.sf(test["statistic"], 3), 1e-6)
    assert (code, found["s"]["value"], test["dof"], "up" in found["jets"]) == (0, 0, 3, False)


def test_the_text_has_the_largest_pulls_first(run):
    code, out, _ = run("fit", WORKSPACE, "--impacts", "--freeze", "fake_rate[0]")
    heading, *rows = (re.split("  +", row) for row in out.split("\n\n")[-1].splitlines())
    assert (code, heading) == (0, ["parameter", "value", "pull", "error/prior", "s up", "s down"])
    pulls = [abs(float(row[2])) for row in rows[:-2]]
    assert pulls == sorted(pulls, reverse=True) and len(pulls) == 6
    assert {row[0]: row[2] for row in rows[-2:]} == {"top_rate": "free", "fake_rate[0]": "frozen"}
    assert re.search(r"best fit +s = \S+ -\S+ \+\S+\n.*\ngoodness of fit +p = ", out)


def test_two_factors_that_do_the_same_thing_are_named(run, write):
    card = "bin a b\nobservation 9 90\nbin a a b\nprocess s t t\nprocess 0 1 1\nrate 3 10 100\n"
    path = write("card.txt", card + "one rateParam * t 1\ntwo rateParam * t 1\n")
    code, printed, err = run("fit", path, "--impacts", "--json")
    assert (code, printed["best_fit"], by_name(printed)["one"]["up"]) == (1, None, None)
    assert "'one', 'two'" in err


def test_a_factor_that_moves_nothing_is_named_and_not_counted(run, write):
    card = "bin a b\nobservation 9 90\nbin a a a b\nprocess s t u t\nprocess 0 1 2 1\n"
    card += "rate 3 10 1 100\n"
    path = write("card.txt", card + "idle rateParam a u 1\noff rateParam a u 0\n")
    code, out, err = run("fit", path, "--freeze", "off")
    assert (code, "'idle' moves no yield" in err, "1 degree of freedom" in out) == (0, True, True)
    assert re.search(r"\nidle +1 +moves nothing\n", out)


def test_a_card_without_signal_gets_the_backgrounds_fit(run, write):
    path = write("cr.txt", "bin a\nobservation 9\nbin a\nprocess t\nprocess 1\nrate 4\n")
    code, printed, err = run("fit", path, "--json")
    close(printed["goodness_of_fit"]["statistic"], 2 * (9 * np.log(9 / 4) - 5), 1e-6)
    assert (code, "gpjax fit SIGNAL_REGION cr.txt" in err) == (0, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "no observed counts"), (["--impacts", "--background-only"], "holds at zero")],
)
def test_bad_input_gets_one_line(run, write, flags, message):
    code, out, err = run("fit", write("blind.csv", "signal,background\n1,3\n"), *flags)
    assert (code, out, err.count("\n"), message in err) == (2, "", 1, True)

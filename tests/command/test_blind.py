"""--blind and --asimov."""

import os
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from oracle import close
from scipy import optimize, stats

import gpjax

CARD = """bin sr cr
observation {} {}
bin sr sr cr
process sig top top
process 0 1 1
rate 8 20 200
norm rateParam * top 1 [0,5]
"""
COMMANDS = [
    "limit",
    pytest.param("limit --plot out.svg", marks=pytest.mark.slow),
    "limit --json",
    "limit --bayesian --freeze norm",
    "scan --mass 1 2 --hepdata out",
    "interval --json",
    "significance --json",
    "convert -o out.json",
    pytest.param("fit --impacts --json", marks=pytest.mark.slow),
    "fit --json",
    "report -o out.html --check-toys 0",
]


@pytest.mark.parametrize("mask", [[], ["--mask", "sr"]], ids=["all", "some"])
@pytest.mark.parametrize("arguments", COMMANDS)
def test_a_hidden_count_has_no_effect(arguments, mask, run, write, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    monkeypatch.setitem(matplotlib.rcParams, "svg.hashsalt", "a")
    command, *flags = arguments.split()
    flags = [x for x in flags if not (mask and x == "--impacts")]
    outcomes = []
    for hidden in ("0", "7654.5"):
        write("card.txt", CARD.format(hidden, 300 if mask else hidden))
        printed = run(command, "card.txt", "--blind", *flags, *mask)
        files = {x: x.read_text() for x in Path().rglob("*") if x.is_file() and x.suffix != ".txt"}
        outcomes.append((printed, files))
        list(map(os.unlink, files))
    assert outcomes[0] == outcomes[1]
    assert printed[0] == 0 and len(files) >= ("out" in arguments)
    if "--json" in flags and not (mask and command == "fit"):
        assert printed[1]["z" if command == "significance" else "best_fit"] is None


def median_limit(background, control):
    """From Asimov counts in a channel, and in the control region that measures its background."""

    def rise(s):
        def nll(scale):
            rates = np.array([8 * s + scale * background, scale * control])
            counts = np.array([background, control])
            return np.sum(rates - counts - counts * np.log(rates / counts))

        return 2 * optimize.minimize_scalar(nll, bounds=(0.1, 2), options={"xatol": 1e-10}).fun

    return optimize.brentq(lambda s: rise(s) - stats.norm.isf(0.025) ** 2, 0.1, 10)


def test_the_band_is_about_what_the_open_channels_predict(run, write):
    card = write("card.txt", CARD.format(99, 300))
    close(run("limit", card, "--blind", "--json")[1]["expected"][2], median_limit(20, 200), 1e-5)
    code, printed, _ = run("limit", card, "--blind", "--mask", "sr", "--json")
    close(printed["expected"][2], median_limit(30, 300), 1e-5)
    assert (code, printed["limit"], printed["masked"]) == (0, None, ["sr"])

    counts = np.ma.masked_array([99, 300], [True, False])
    found = gpjax.scan({1: (gpjax.read(card)[0], counts)})
    close(found.expected[0], printed["expected"], 1e-9)

    out = run("fit", card, "--blind", "--mask", "sr")[1]
    assert re.search(
        r"sr +8 +20 +hidden\ncr +0 +200 +300\n.*sr +30\.0 ± 1\.7\n.*norm +1\.500 ± 0\.087",
        out,
        re.S,
    )


def test_a_blind_fit_gives_the_errors_to_expect(run, write):
    code, printed, _ = run("fit", write("card.txt", CARD.format(99, 300)), "--blind", "--json")
    assert (code, {x["value"] for x in printed["parameters"]}) == (0, {None})
    # s is (n - m / 10) / 8, for n = 20 and m = 200 events.
    close(printed["parameters"][0]["sigma"], np.sqrt(20 + 2) / 8, 1e-4)
    assert printed["expected"][0]["lower"] < printed["expected"][0]["best_fit"] == 0


def test_asimov_data_fit_to_their_strength(run, write):
    card = write("card.txt", CARD.format(99, 300))
    code, printed, _ = run("fit", card, "--asimov", "1.5", "--json")
    close([x["value"] for x in printed["parameters"]], [1.5, 1], 1e-5)
    assert (code, printed["asimov"]) == (0, 1.5)
    code, _, err = run("fit", card, "--asimov", "-3")
    assert (code, "--asimov: at -3 the channel 'sr' expects no events" in err) == (2, True)
    found = run("limit", card, "--asimov", "0", "--json")[1]
    close(found["limit"], median_limit(20, 200), 1e-5)
    assert "99" not in run("fit", card, "--asimov", "1")[1].split("\n\n")[1]

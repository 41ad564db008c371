"""`gpjax significance`, `fit --breakdown`, and results in a unit."""

import re
from pathlib import Path

import numpy as np
import pytest
from oracle import close, poisson_limit
from scipy import stats
from submissions import accepted

from gpjax._command import figures

HEADING = "signal,background,observed\n"


def asymptotic_z(n, b):
    return np.sqrt(2 * (n * np.log(n / b) - n + b))


def test_the_significance_of_one_count(run, write):
    code, printed, _ = run("significance", write("t.csv", f"{HEADING}3,5.5,14"), "--json")
    z = asymptotic_z(14, 5.5)
    true = [z, stats.norm.sf(z), asymptotic_z(8.5, 5.5)]
    close([printed[key] for key in ("z", "p", "expected_z")], true, 1e-6)
    assert (code, printed["method"]) == (0, "asymptotic")
    exact = run("significance", "t.csv", "--statistic", "marginal", "--json")[1]
    close(exact["p"], stats.poisson.sf(13, 5.5), 1e-6)
    assert "observed z         0\n" in run("significance", write("t.csv", f"{HEADING}3,5.5,2"))[1]


def test_a_fit_breaks_its_error_down_and_scales_its_result(run, write):
    table = write("t.csv", "name,signal,background,background_sigma,observed\na,2,100,15,130")
    flags = "--breakdown", "--scale", "0.2", "--unit", "pb"
    code, printed, _ = run("fit", table, *flags, "--json")
    shares = {row["name"]: row["share"] for row in printed["breakdown"]}
    close([shares["statistical"], shares["per_channel"]], [np.sqrt(130) / 2, 7.5], 1e-5)
    close([printed["best_fit"], printed["scaled"]["best_fit"]], [15, 3], 1e-6)
    out = run("fit", table, *flags)[1]
    assert code == 0 and re.search(
        r"scaled best fit +3 pb.*\nsystematic +\+\S+ +-\S+ +7.5\n", out, re.S
    )


def test_a_scan_meets_a_theorys_curve(run, write, monkeypatch):
    axes, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda f, path: (axes.extend(f.axes), save(f, path)))
    # The theory halves with each 100 in mass, and 1 pb gives 10 events.
    theory = write("theory.csv", "mass;xs [pb]\n0;3,2\n400;0,2\n")
    files = [write(f"m{m}.csv", f"{HEADING}{32 / 2 ** (m / 100)},5.5,6") for m in (100, 200, 300)]
    flags = "--scale", theory, "--unit", "pb"
    code, out, _ = run("scan", *files, *flags, "--plot", "a.png", "--hepdata", "out")
    limits = np.array([poisson_limit(5.5, n, 0.95) for n in (6, 5)]) / 10
    crossings = re.findall(r"crosses the (?:observed|expected) limit at (\S+)", out)
    close(list(map(float, crossings)), 100 * np.log2(3.2 / limits), 1e-3)
    assert (code, out.count(" 0.70135 "), axes[0].get_ylabel()) == (0, 3, "95% CL upper limit [pb]")
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    close([lines["theory"], lines["observed"]], [[1.6, 0.8, 0.4], [limits[0]] * 3], 1e-5)
    observed, _, predicted = accepted("out")["dependent_variables"]
    close([observed["values"][2]["value"], predicted["values"][2]["value"]], [limits[0], 0.4], 1e-5)
    assert observed["header"]["units"] == "pb"

    row = run("scan", *files, *flags, "--json")[1][0]
    alone = run("limit", files[0], "--scale", "1.6", "--json")[1]
    close([row["limit"] * 1.6, row["scaled"]["limit"], alone["scaled"]["limit"]], limits[0], 1e-5)


def test_a_clear_excess_leads_the_report(run, write):
    table = write("t.csv", "name,signal,background,background_sigma,observed\na,1,100,15,200")
    flags = "--asymptotic", "--check-toys", "0", "--scale", "2", "--unit", "<fb>"
    assert run("report", table, "-o", "page.html", *flags)[0] == 0
    page = Path("page.html").read_text()
    text = " ".join(re.sub("<.*?>", " ", page[page.index("<body>") :]).split())
    z = run("significance", table, "--json")[1]["z"]
    assert re.match(
        rf"Measurement t.csv Best-fit s 100 .* Significance {z:.1f}σ .* &lt;fb&gt;", text
    )
    assert page.index('id="measurement"') < page.index('id="limit"')
    assert "background only" in text and re.search(r"systematic \+\S+ -\S+ 15 ", text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("limit --unit pb", "add --scale"),
        ("limit --scale -1", "not a positive number"),
        ("scan --scale short.csv", "runs from 1 to 2, and a point is at 5"),
        ("scan --scale bad.csv", "with a positive value"),
        ("scan --scale missing.csv", "No such file"),
    ],
)
def test_bad_input_gets_one_line(run, write, arguments, message):
    write("short.csv", "1 3\n2 1\n"), write("bad.csv", "1,3\n9,-1\n")
    command, *flags = arguments.split()
    code, out, err = run(command, write("m5.csv", f"{HEADING}1,5.5,6"), *flags)
    assert (code, out, err.count("\n"), message in err) == (2, "", 1, True)

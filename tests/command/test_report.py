"""`gpjax report`."""

import contextlib
import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from oracle import ROOT, close
from scipy import stats

import gpjax
from gpjax._command.main import main
from gpjax._report.evidence import ToyCheck
from gpjax._report.findings import verdict
from gpjax._report.processes import in_regions
from gpjax._report.variations import suspects

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
SCRIPT, DOLLARS = "<script>alert(1)</script>", r"$\oops_$"
HEADING = "name,signal,background,background_sigma,observed\n"


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """The report of the example workspace, with awkward names and much that deserves a look."""
    folder = tmp_path_factory.mktemp("report")
    text = (ROOT / "examples/workspace.json").read_text()
    for old, new in (("search", SCRIPT), ("jets", DOLLARS), ("fakes", '_a_b id="x" &')):
        text = text.replace(json.dumps(old), json.dumps(new))
    workspace = json.loads(text.replace("[20, 9, 5]", "[2, 12, 30]"))
    workspace["channels"][0]["samples"][1]["modifiers"][1]["data"] = {
        "hi_data": [10, 8.5, 7],
        "lo_data": [18, 8.3, 1],
    }
    path, page = folder / "a<b>.json", folder / "report.html"
    path.write_text(json.dumps(workspace))
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        assert main(["report", str(path), "-o", str(page), "--check-toys", "0"]) == 0
    return path, page


@pytest.fixture
def report(run, write):
    """The exit code and the text of each section, for a file's text."""

    def report(text, *flags):
        code = run("report", write("input.txt", text), "-o", "report.html", *flags)[0]
        return code, sections(Path("report.html"))

    return report


def body(page):
    markup = page.read_text()
    return ElementTree.fromstring(markup[markup.index("<body>") : markup.index("</html>")])


def sections(page):
    return {
        x.get("id"): " ".join(" ".join(x.itertext()).split()) for x in body(page).iter("section")
    }


def test_the_page_has_the_limits_of_the_library(troubled):
    path, page = troubled
    model, observed = gpjax.read(path)
    limit = gpjax.upper_limit(model, observed, method=gpjax.Asymptotic())
    band = gpjax.expected_limit(model, observed=observed, method=gpjax.Asymptotic())
    text = sections(page)["limit"]
    printed = re.findall(r"(?:observed|expected \S+) (\d\S*)", text)[:6]
    close(list(map(float, printed)), [limit.value, *band.value], 1e-5)
    assert all(x in text for x in ("asymptotic", str(path), f"gpjax {gpjax.__version__}"))
    assert "--check-toys is 0" in sections(page)["formulae"]


def test_names_stay_text_in_the_page_and_its_figures(troubled):
    page = body(troubled[1])
    in_figures = {"".join(x.itertext()) for x in page.iter("text")}
    assert {DOLLARS, '_a_b id="x" &', f"bin of {SCRIPT}"} <= in_figures
    assert {DOLLARS, f"{SCRIPT}[0]"} <= {x.text for x in page.iter("td")}
    assert (page.find(".//script"), page.findtext(".//h1")) == (None, "a<b>.json")


def test_the_page_is_whole_and_its_ids_are_its_own(troubled):
    page, markup = body(troubled[1]), troubled[1].read_text()
    ids = [x.get("id") for x in page.iter() if x.get("id")]
    assert (len(ids), len(page.findall(".//svg"))) == (len(set(ids)), 8)
    for svg in page.iter("svg"):
        own = {x.get("id") for x in svg.iter()}
        used = re.findall(r'(?:href="|url\()#([^")]+)', ElementTree.tostring(svg, "unicode"))
        assert used and own.issuperset(used)
    assert not re.findall(r'https?:|(?:src|href)="(?!#|data:)', markup)


def test_what_deserves_a_look_is_listed(troubled):
    text, name = sections(troubled[1])["look"], re.escape(DOLLARS)
    assert "A poor fit" in text
    assert re.search(rf"Large pulls .* {name} \+\d.* Strong constraints .* {name} \d+%", text)
    assert f"{DOLLARS} takes top in {SCRIPT}[1] from 8.000 to 8.500 (up) and 8.300 (down)" in text


@pytest.mark.parametrize(
    ("factors", "listed"),
    [
        ("0.9/1.2", False),
        ("1.1/1.2", True),
        ("0.9/0.8", True),
        ("1/1.2", True),
        ("1.001/1.002", False),
    ],
)
def test_a_variation_is_one_sided_if_it_has_no_opposite(write, factors, listed):
    card = "bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 3 10\n"
    model, _ = gpjax.read(write("card.txt", f"{card}x lnN - {factors}\nn gmN 30 0.1 -\n"))
    down, up = (pytest.approx(10 * float(factor)) for factor in factors.split("/"))
    expected = [("x", "b", "a", 10, up, down)] * listed
    assert [found[:6] for found in suspects(model).one_sided] == expected


@pytest.mark.parametrize(
    ("shifts", "listed"),
    [([3, -2, 2, -3, 2], True), ([3, 2, 1, -2, -3], False), ([9, -9, 9, -9, 9], False)],
)
def test_a_template_is_noise_if_it_is_erratic_and_small(shifts, listed):
    nominal = np.full(5, 100.0)
    nuisances = {
        "x": gpjax.nuisances.Shape({"b": {"sr": nominal + shifts}}),
        "stat": gpjax.nuisances.PerChannel({"b": {"sr": np.full(5, 5.0)}}),
    }
    model = gpjax.Model.from_processes({"s": {"sr": np.ones(5)}}, {"b": {"sr": nominal}}, nuisances)
    assert [x.name for x in suspects(model).noisy] == ["x"] * listed


def test_a_regions_error_has_the_correlations_of_its_bins(troubled):
    model, observed = gpjax.read(troubled[0])
    fit = gpjax.postfit(model, observed)
    found = in_regions(model, fit)
    # The control region has one bin, whose error the fit gives itself.
    close([found.after[-1, 1], found.sigma[-1, 1]], [fit.total[3], fit.total_sigma[3]], 1e-3)
    errors = np.asarray(fit.total_sigma)[:3]
    assert errors.max() < found.sigma[-1, 0] < errors.sum()
    close(found.before[-1, 0], np.sum(model.signal[:3] + model.background[:3]), 1e-9)
    assert "Each process in each region" in sections(troubled[1])["yields"]


@pytest.mark.skipif(BROWSER is None, reason="no browser is installed")
def test_a_browser_shows_every_figure_within_a_phones_width(troubled, tmp_path):
    measure = """const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
    document.body.textContent = JSON.stringify({
      width: page.documentElement.scrollWidth, scripts: all('script').length,
      figures: all('svg').map(x => x.getBoundingClientRect().width),
      letters: Math.min(...all('text').map(x => x.getBoundingClientRect())
                 .map(box => Math.max(box.height, box.width)))})"""
    frame = tmp_path / "frame.html"
    source = html.escape(troubled[1].read_text())
    frame.write_text(
        f'<meta charset="utf-8"><iframe width="360" srcdoc="{source}" onload="{measure}"></iframe>'
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync hide-scrollbars dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{x}" for x in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    done = subprocess.run([*command, frame.as_uri()], capture_output=True, text=True, timeout=120)
    found = json.loads(re.search("<body>(.*)</body>", done.stdout)[1])
    assert (found["width"], found["scripts"], len(found["figures"])) == (360, 0, 8)
    assert 300 < min(found["figures"]) <= max(found["figures"]) < 360
    assert found["letters"] > 6


@pytest.mark.slow
def test_toys_expose_the_formulae_at_no_event(report):
    code, page = report(f"{HEADING}a,1,0.5,0,0", "--asymptotic", "--check-toys", "4000")
    s, value, error = map(
        float, re.search(r"s = (\S+) .* toys (\S+) ± (\S+)", page["formulae"]).groups()
    )
    # No outcome lies below the observed one, so CLs is a ratio of two Poisson terms.
    close(value, stats.poisson.pmf(0, 0.5 + s) / stats.poisson.pmf(0, 0.5), 0, 4 * error)
    assert code == 0 and "do not hold here: their limit excludes more" in page["look"]
    assert "Parameters at a bound" in page["look"]
    assert "no floating nuisance" in page["parameters"]


def test_too_few_toys_give_no_verdict_and_no_failure(report):
    code, page = report(f"{HEADING}a,1,100,15,130", "--asymptotic", "--check-toys", "20")
    assert (code, "too few of 20 toys" in page["formulae"]) == (0, True)


@pytest.mark.parametrize(
    ("value", "error", "in_tail", "words"),
    [
        (0.058, 0.005, 100, "hold here, within the error"),
        (0.053, 0.0005, 10_000, "hold here, to within 10%"),
        (0.062, 0.005, 100, "may not hold"),
        (0.02, 0.01, 10, "hold here, within the error"),
        (0.03, 0.004, 100, "do not hold here: their limit is weaker"),
    ],
)
def test_the_verdict_weighs_the_error_of_the_toys(value, error, in_tail, words):
    holds, sentence = verdict(ToyCheck(1.0, value, error, 1000, in_tail, 0), 0.95)
    assert (holds, words in sentence) == ("not" not in words, True)


def test_a_blind_page_shows_no_data_and_the_warnings_from_reading(report):
    table = "name,signal,background,background_sigma,notes\na,1,100,15,hello"
    code, page = report(table, "--asymptotic", "--check-toys", "0")
    assert (code, "blind" in page["limit"], "expected median" in page["limit"]) == (0, True, True)
    assert "'notes' is unknown" in page["look"]
    assert "data / fit" not in page["yields"] and "Goodness" not in page["yields"]


def test_a_model_without_signal_gets_the_backgrounds_fit(report):
    code, page = report("bin a\nobservation 9\nbin a\nprocess t\nprocess 1\nrate 4\n")
    assert (code, "has no signal" in page["limit"], "A poor fit" in page["look"]) == (0, True, True)
    assert "data / fit" in page["yields"] and "there is no limit" in page["formulae"]


def test_the_call_writes_the_page_in_pythons_words(tmp_path):
    model, page, shown = gpjax.Model(1, 100, 15, names=["a"]), tmp_path / "page.html", []
    options = {"method": gpjax.Asymptotic(), "check_toys": 0, "title": SCRIPT, "show": shown.append}
    assert gpjax.report(model, 130, page, **options) == ()
    limit = gpjax.upper_limit(model, 130, method=gpjax.Asymptotic()).value
    assert f"observed {limit:.6g}" in sections(page)["limit"] and f"{limit:.6g}" in "".join(shown)
    assert (
        "check_toys is 0" in sections(page)["formulae"] and body(page).findtext(".//h1") == SCRIPT
    )
    with pytest.raises(ValueError, match="ends in .html"):
        gpjax.report(model, 130, tmp_path / "card.txt")


def test_a_part_that_fails_leaves_a_line_and_the_others_stand(report, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("out of <memory>")

    monkeypatch.setattr(gpjax, "impacts", broken)
    code, page = report(f"{HEADING}a,1,100,15,130", "--asymptotic", "--check-toys", "0")
    assert (code, "Parts that failed" in page["look"]) == (1, True)
    assert "The impacts on s failed: out of <memory>" in page["parameters"]
    assert all(x in page["parameters"] for x in ("Pulls", "Impacts on the limit", "best fit 30"))


@pytest.mark.slow
def test_a_failed_status_leaves_its_reason(report):
    code, page = report(f"{HEADING}a,1,100,15,130", "--toys", "20", "--check-toys", "0")
    assert (code, "The observed limit failed: TOO_FEW_TOYS" in page["limit"]) == (1, True)
    assert "data / fit" in page["yields"]


def test_an_older_page_outlives_an_interrupted_one(run, write, monkeypatch):
    def full(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    write("report.html", "older")
    monkeypatch.setattr(Path, "write_bytes", full)
    card = write("cr.txt", "bin a\nobservation 9\nbin a\nprocess t\nprocess 1\nrate 4\n")
    code, _, err = run("report", card, "-o", "report.html")
    assert (code, "report.html: No space left" in err) == (2, True)
    assert (Path("report.html").read_text(), sorted(os.listdir())) == (
        "older",
        [card, "report.html"],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("t.html -o t.html", "would overwrite"),
        ("a=t.html -o link.html", "would overwrite"),
        ("t.html -o shapes.root", "ends in .html"),
        ("t.html -o nowhere/report.html", "no folder"),
        ("t.html", "--output"),
        ("t.html -o r.html --check-toys -1", "not a whole number from 0"),
        ("missing.txt -o t.html", "No such file"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, write, arguments, message):
    os.symlink(write("t.html", f"{HEADING}a,1,100,15,130"), "link.html")
    code, out, err = run("report", *arguments.split())
    assert (code, out, err.count("\n"), message in err) == (2, "", 1, True)
    assert (len(os.listdir()), Path("t.html").read_text().startswith(HEADING)) == (2, True)

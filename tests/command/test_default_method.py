"""With no flag a limit and its whole band come from one statistic, and the output says which."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from oracle import close, poisson_limit

import gpjax
from gpjax._analysis import choice
from gpjax._notices import warn
from gpjax._numerics.status import failure

# For 6 events on a background of 5.5, from Combine's validation.
ASYMPTOTIC = 6.437


@pytest.fixture
def spoil(monkeypatch):
    """Make a call fail by some methods, for the models whose signal is 1. It lists the calls."""
    calls = []

    def spoil(name, *kinds):
        whole = getattr(gpjax, name)

        def spoiled(model, *given, method, **options):
            calls.append((name, type(method).__name__))
            found = whole(model, *given, method=method, **options)
            if not isinstance(method, kinds) or model.signal[0] != 1:
                return found
            warn(failure(gpjax.Status.INACCURATE))
            first = np.arange(found.value.size).reshape(found.value.shape) == 0
            value = np.where(first, np.nan, found.value)
            return dataclasses.replace(found, value=value, status=first * gpjax.Status.INACCURATE)

        monkeypatch.setattr(gpjax, name, spoiled)
        return calls

    return spoil


@pytest.fixture
def table(write):
    return lambda name, signal=1: write(name, f"signal,background,observed\n{signal},5.5,6\n")


def test_toys_take_over_all_six_numbers_when_an_edge_fails(run, table, spoil):
    spoil("expected_limit", gpjax.Exact)
    code, printed, err = run("limit", table("t.csv"), "--json")
    assert (code, printed["method"], printed["statistic"]) == (0, "toys", "marginal")
    close(printed["limit"], poisson_limit(5.5, 6, 0.95), 0, 4 * printed["error"])
    close(printed["expected"], [3.42, 4.53, 6.08, 9.16, 12.73], 0.04)
    assert re.fullmatch(r"gpjax: note: counting .* toys, as .* the expected band; --asym.*\n", err)

    method = gpjax.default_method(gpjax.Model(1, 5.5), 6)
    close(gpjax.upper_limit(gpjax.Model(1, 5.5), 6, method=method).value, printed["limit"], 1e-9)


def test_the_formulae_come_last_and_no_band_is_begun_in_vain(run, table, spoil):
    spoil("upper_limit", gpjax.Exact, gpjax.Toys)
    calls = spoil("expected_limit")
    code, out, err = run("limit", table("t.csv"))
    assert [kind for _, kind in calls] == ["Exact", "Toys", "Asymptotic", "Asymptotic"]
    close(list(map(float, re.findall(r"\nobserved limit +(\S+)", out))), [ASYMPTOTIC], 1e-3)
    assert re.search(r"\(asymptotic.*profile.*method +chosen as the sum .* toys", out, re.S)
    assert (code, "warning" in err) == (0, False)
    assert gpjax.default_method(gpjax.Model(1, 5.5), 6) == gpjax.Asymptotic()


def test_toys_that_would_take_too_long_are_not_tried(run, table, spoil):
    calls = spoil("upper_limit", gpjax.Exact)
    code, printed, err = run("limit", table("t.csv"), "--cl", "0.9999999999", "--json")
    assert (code, printed["method"], "would take too long" in err) == (0, "asymptotic", True)
    assert [kind for _, kind in calls] == ["Exact", "Asymptotic"]


def test_a_flag_insists_and_the_advice_names_flags(run, table, spoil):
    spoil("upper_limit", gpjax.Exact)
    code, printed, err = run("limit", table("t.csv"), "--statistic", "marginal", "--json")
    assert (code, printed["limit"], printed["method"]) == (1, None, "exact")
    assert "--toys" in err and "()" not in err


def test_in_a_scan_toys_mend_one_point(run, table, spoil):
    spoil("expected_limit", gpjax.Exact)
    code, rows, err = run("scan", table("m1.csv", 2), table("m2.csv"), "--json")
    assert (code, [row["method"] for row in rows]) == (0, ["exact", "toys"])
    assert err.startswith("gpjax: note: m2.csv: counting")
    assert run("scan", "m1.csv", "m2.csv")[1].endswith("m2.csv (100,000 toys, seed 0)\n")


def test_a_scan_starts_again_if_a_point_needs_the_formulae(run, table, spoil, monkeypatch):
    spoil("upper_limit", gpjax.Exact, gpjax.Toys)
    monkeypatch.setattr(choice, "slow_note", lambda *_: "slow")
    files = table("m1.csv", 2), table("m2.csv"), table("m3.csv", 4)
    code, rows, err = run("scan", *files, "--json")
    assert (code, [row["method"] for row in rows]) == (0, ["asymptotic"] * 3)
    close([row["limit"] for row in rows], ASYMPTOTIC / np.array([2, 1, 4]), 1e-3)
    assert "using the asymptotic formulae at every point, as in m2.csv the sum" in err

    found = gpjax.scan(dict(enumerate(files)))
    close(found.limit, [row["limit"] for row in rows], 1e-9)


def test_a_report_says_which_method_and_why(run, table, spoil):
    spoil("upper_limit", gpjax.Exact, gpjax.Toys)
    code, out, _ = run("report", table("t.csv"), "-o", "page.html", "--check-toys", "0")
    page = Path("page.html").read_text()
    assert (code, "(asymptotic" in out, "failed" in page) == (0, True, False)
    assert "chosen as the sum over outcomes is too inaccurate for the observed limit" in page

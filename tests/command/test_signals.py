"""`gpjax scan --signals`, and a scan's significances."""

import numpy as np
import pytest
from oracle import close
from scipy import stats

from gpjax._command import figures

CARD = """bin low high cr
observation 118 196 400
bin low high cr low high
process bkg bkg bkg sig sig
process 1 1 1 0 0
rate 100 200 400 {} {}
"""
TABLES = {
    "plain": "m,high,low\n200,0,30\n100,20,7.5\n300,0,0\n",
    "spreadsheet": '\ufeffYields;;\r\n"m [GeV]";high;low;\r\n'
    "200;0;30;\r\n100;20;7,5;\r\n300;0;0;\r\n",
    "commented": "# m high low\n200 0 3e1\n100 20 7.5\n# 150 1 1\n300 0 0\n",
}


@pytest.fixture
def background(write):
    return write("background.txt", CARD.format(0, 0))


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.slow
def test_each_row_has_the_limits_of_its_own_card(run, write, background, form):
    code, rows, err = run("scan", background, "--signals", write("s.csv", TABLES[form]), "--json")
    assert (code, [row["x"] for row in rows], "no errors of their own" in err) == (
        0,
        [100, 200, 300],
        True,
    )
    true = run("limit", write("card.txt", CARD.format(7.5, 20)), "--asymptotic", "--json")[1]
    close([rows[0]["limit"], *rows[0]["expected"]], [true["limit"], *true["expected"]], 1e-4)
    assert rows[2]["limit"] is None


@pytest.mark.parametrize(
    "flags",
    [pytest.param("--only high,low", marks=pytest.mark.slow), "--asimov 1", "--blind --mask low"],
)
def test_the_flags_act_as_on_a_card(run, write, background, flags):
    table = write("s.csv", TABLES["plain"])
    row = run("scan", background, "--signals", table, *flags.split(), "--json")[1][0]
    card = write("card.txt", CARD.format(7.5, 20))
    true = run("limit", card, "--asymptotic", *flags.split(), "--json")[1]
    close([row["limit"] or 0, *row["expected"]], [true["limit"] or 0, *true["expected"]], 1e-4)


@pytest.mark.slow
def test_two_bins_double_the_chance_of_an_excess(run, write, background, monkeypatch):
    axes, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda f, path: (axes.extend(f.axes), save(f, path)))
    cards = write("m1.txt", CARD.format(5, 0)), write("m2.txt", CARD.format(0, 5))
    flags = "--asymptotic", "--global-toys", "4000"
    code, rows, _ = run("scan", *cards, *flags, "--json", "--plot", "z.png")
    z = np.sqrt(2 * (118 * np.log(1.18) - 18))
    close([row["z"] for row in rows], [z, 0], 1e-6)
    # 226 events on 200 are the least excess that is larger than 118 on 100.
    true = 1 - stats.poisson.cdf(117, 100) * stats.poisson.cdf(225, 200)
    close(rows[0]["global_p"], true, 0, 4 * rows[0]["global_error"])
    assert code == 0 and f"global {rows[0]['global_z']:.1f}" in axes[0].lines[-1].get_label()

    out = run("scan", background, "--signals", write("s.csv", "m,low,high\n1,5,0\n2,0,5"), *flags)[
        1
    ]
    assert f"at x = 1, with a local z of {z:.3g}. Its global z is {rows[0]['global_z']:.3g}" in out

    write("m2.txt", CARD.format(0, 5).replace("400 0", "399 0"))
    code, _, err = run("scan", *cards, *flags)
    assert (code, "needs one background" in err) == (1, True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("m,low,hihg\n1,2,3", "'hihg' is no channel, nor a mass that comes before them; the"),
        ("m,lwo,high\n1,2,3", "the channels are low, high, cr"),
        ("m1,m2\n1,2", "'m2' is no channel"),
        ("low,high\n1,2", "a column of masses first"),
        ("m,low,low\n1,2,3", "each channel once"),
        ("1,2\n3,4", "headings must name each of the 2 columns"),
        ("m,low\n1,2\n2,nan", "s.csv: row 3"),
        ("m,low,high\n1,2,3\n2,3", "row 3 has 2 cells"),
        ("m,low\n1,2\n2,3 ± 1", "give plain numbers"),
        ("hello", "no row is two or more numbers"),
    ],
)
def test_a_bad_table_gets_one_line(run, write, background, table, message):
    code, out, err = run("scan", background, "--signals", write("s.csv", table))
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err

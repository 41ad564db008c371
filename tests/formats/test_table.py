"""Tables as people save them."""

import json
import warnings

import numpy as np
import pytest
from oracle import close

import gpjax

PLAIN = "name,signal,background,background_sigma,observed\nμ A,0.034,6.7,2.0,8\nB,0.019,5.0,1.7,6\n"
ASCII = PLAIN.replace("μ ", "")
JSON = {
    "names": ["A", "B"],
    "signal": [0.034, 0.019],
    "background": [6.7, 5],
    "background_sigma": [2, 1.7],
    "observed": [8, 6],
}
SAME = {
    **{
        name: PLAIN.encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "legacy ±": "eff;bkg;n_obs\r\n0,034;6,7 ± 2,0;8\r\n0,019;5 ± 1,7;6\r\n".encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": ASCII.replace(",", "   "),
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "quoted commas": 'signal,bkg,sigma,obs\n"0,034","6,7","2,0",8\n"0,019","5,0","1,7",6',
    "case and padding": PLAIN.upper().replace(",", " \xa0, "),
    "empty rows and columns": "\n,,,\n" + PLAIN.replace("\n", ",,\n,,,,,,\n\n"),
    "title and comments": 'Table 1: signal, background\n# a, "b\n'
    + ASCII.replace("8\n", "8 # late, run 2\n# c\n"),
    "commented header": "# " + PLAIN,
    "aliases": "Channel,N obs,Bkg. error,Efficiency,BKG\nA,8,2,0.034,6.7\nB,6.0,1.7,1.9E-02,5",
    "plus minus": "signal,background,observed\n0.034,6.7 +- 2.0,8\n0.019,5.0+/-1.7,6",
    "percentages": "signal,background,observed\n3.4%,6.7 ± 2,8\n1.9 %,5 ± 34%,6",
    "percent heading": "eff (%),b,sigma,n\n3.4,6.7,2,8\n1.9,5,34%,6",
    "markdown": "# Yields\n\nSignal, background and data.\n\n"
    "| Region | **Signal** | Total SM | Data |\n"
    "|:--|--:|:-:|---|\n| A | 0.034 | 6.7 &plusmn; 2.0 | **8** |\n| B | 0.019 | 5.0(1.7) | 6 |\n"
    "\nFor |η| < 2.5.\n",
    "fenced": f"The yields:\n```csv\n{PLAIN}```\nThat is all.\n",
    "grid": "+---+---+---+\n| s | b | n |\n+===+===+===+\n| 0.034 | 6.7(20) | 8 |\n+---+---+---+\n"
    "| 0.019 | 5 ± 1.7 | 6 |\n+---+---+---+\n",
    "aligned": "Signal region  Signal  Total background  Observed events\n-------------  ------\n"
    "SR A           0.034   6.7 ± 2.0         8\nSR B           0.019   5.0  ±  1.7       6\n",
    "units": "SR,eff,bkg,err,obs\n,[%],events,events,events\nA,3.4,6.7,2,8\nB,1.9,5,1.7,6",
    "units of s": "signal,bkg,obs\nevents/fb,events,-\n0.034,6.7±2,8\n0.019,5±1.7,6",
    "line breaks": 'SR,signal,"Total\nbackground",obs\n"A,\n# low",0.034,6.7±2,8\nB,0.019,5±1.7,6',
    "latex": r"""\begin{table}\caption{Signal \& background, at 95\% CL.}
        \begin{tabular*}{\textwidth}{@{\extracolsep{\fill}}lr@{}lr} % four columns
        \toprule \textbf{SR} & $N_\mathrm{sig}$ & \multicolumn{2}{c}{$N_{\text{bkg}}$} &
          $N_{\rm obs}$ \\ \midrule \multicolumn{5}{l}{Leptons} \\
        $e\mu$ & $3.4\times10^{-2}$ & $6.7$ & $\,\pm\,2.0$ & \phantom{0}8 \\[2pt] \cline{2-3}
        B & 1.9\,\% & 5.0 & $\pm 1.7$ & 6 \\ \bottomrule
        \end{tabular*}\end{table}""",
    "regions as columns": "Table 2, yields\n,A,B\nObserved events,8,6\nFitted bkg events,6.7,5\n"
    "stat,1.2,0.8\nsyst,1.6,1.5\nSignal (m = 500 GeV),0.034,0.019\nErrors are absolute.",
    "json": json.dumps(JSON),
    "json in utf-16": json.dumps(JSON).encode("utf-16"),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gpjax.read_table(path)

    return read


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_table_saved_another_way(read, content):
    model, observed = read(content)
    close(
        [model.signal, model.background, model.background_sigma, observed],
        [[0.034, 0.019], [6.7, 5], [2, 1.7], [8, 6]],
        1e-15,
    )


@pytest.mark.parametrize(
    ("content", "value", "error"),
    [
        ('signal,b\n"58,755,200",3.6', 58755200, 0),
        ("signal;b\n58.755.200;3,6", 58755200, 0),
        ("signal;b\n58\u202f755\u202f200,5;3,6", 58755200.5, 0),
        ("signal;b\n1,234;3,6", 1.234, 0),
        ("signal,b\n1.234,3", 1.234, 0),
        ("signal,b\n5.9×10^7,3", 5.9e7, 0),
        ("signal,b\n(3.4 ± 0.2)%,3", 0.034, 0.002),
        ("signal,b,signal_sigma\n0.5,3,10%", 0.5, 0.05),
    ],
)
def test_numbers(read, content, value, error):
    model, observed = read(content)
    close([model.signal[0], model.signal_sigma[0]], [value, error], 1e-15)
    assert observed is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("1.7", ""), "row 3, column 'background_sigma': the cell is empty"),
        (PLAIN.replace(",6\n", "\n"), "row 3, column 'observed': the cell is empty"),
        (PLAIN.replace("6.7", "6,7"), "row 2, column 6: .* no heading"),
        (PLAIN.replace("6.7", "n/a"), "row 2, column 'background': 'n/a' is not a number"),
        (PLAIN.replace("6.7", "-6.7"), "row 2, column 'background'.* not negative"),
        (PLAIN.replace("6.7", "1e999"), "finite"),
        (PLAIN.replace("6.7", "6.7%"), "percentage"),
        (PLAIN.replace("6.7", "6.7 ± 1"), "± already"),
        (PLAIN.replace(",8", ",8.5"), "row 2, column 'observed'.*expected_limit"),
        (PLAIN.replace("\nB", "\nTotal"), "count twice"),
        (PLAIN.replace("\nB", "\n#2"), "a name or a comment"),
        (PLAIN.replace("name", "bkg"), "both mean background"),
        (PLAIN.replace("signal", "sgnal"), "no column 'signal'"),
        ("signal,error,background\n1,0.1,3", "whose error"),
        ('signal,b,name\n1,2,"A\n3,4,B\n', "never closed"),
        ("signal;b\n1.234;3", "row 2, column 'signal'.* 1234 or 1.2340"),
        ('signal,b\n"1,234",3.5', "1234 or 1.2340"),
        ("signal,b\n3.4% ± 0.2%,3", "absolute or relative"),
        ("signal,b\n1,3 +1", "not a number"),
        ("signal,b\n1,3 ± 0.5 (rel)", "not a number"),
        ("signal,b\n1,3-5", "not a number"),
        ("signal,b\n1,3.2¹", "not a number"),
        ("signal,b\n1,<0.1", "only a bound; write the estimate"),
        ("signal,b\n1,$< 0.1$", "only a bound"),
        ("signal,b\n1,−0.2 ± 0.4", "merge bins, or write 0 and keep the error"),
        ("signal,b,obs\n1,3,2.5", "leave the column out for the expected limit"),
        ("signal,b,sigma\n1,3,-1", "not negative"),
        ("signal,b,bkg_up,bkg_down\n1,28,40,24", "an error or the shifted background"),
        ("signal,b,bkg_err,bkg_syst\n1,28,3,4", "total error or one more part"),
        ("signal,b,err,stat,syst\n1,28,9,3,4", "total error or one more part"),
        ("signal,b,stat\n1,28 ± 3,4", "± already"),
        ("signal,b,err+,err_up\n1,28,3,4", "both mean background_sigma"),
        ("signal,stat,b\n1,0.1,28", "whose error"),
        ("signal,b\nevents,10^3\n1,3", "not a number"),
        ("signal,b\nevents,events/GeV\n1,3", "not a number"),
        ("name,signal,b\nA,-,-\nB,1,3", "not a number"),
        ("MET,signal,b\n200,1,3\nTotal,1,3", "count twice"),
        ("Region,A,Total\nsignal,1,1\nb,3,3", "column 3, row 'name': a column of totals"),
        ("Region,A,B\nsignal,1,1\nb,3,x", "column 3, row 'b': 'x' is not a number"),
        ("Region,A\nsignal,1\nb,3\n,1", "no heading"),
        (PLAIN + PLAIN, "row 4 is a second header"),
        ("name,signal,b\n#mu#mu,1,\n", "cell is empty"),
        ('{"signal": {"a": [1], "b": [2]}, "b": [3]}', "several signals; choose one of a, b"),
        ('{"signal": 1, "b": [3, 4], "covariance": [[1, 0]]}', "2 lists of 2 numbers"),
        ('{"signal": 1, "b": [3], "covariance": [[-1]]}', "-1 on its diagonal"),
        ('{"signal": 1, "b": [3], "covariance": [[null]]}', "None in row 1"),
        ('{"signal": 1, "b": [3], "sigma": [2], "covariance": [[1]]}', "error of 2, but"),
        ('{"signal": 1, "b": [3], "correlation": [[1]]}', "needs the errors"),
        ("signal,b\n", "no channels"),
        ("signal,b\n" + "1,2\n" * 10_001, "10,000 channels"),
        ("", "header row"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\xff\xfe\x99", "not text"),
        (b"1" * (4 * 2**20 + 1), "4 MiB"),
        ('{"signal": [1, 2], "background": [1]}', "differ in length"),
        ('{"signal": [1], "background": [null]}', "row 1, column 'background': the cell is empty"),
        ('{"signal": [1], "background": [NaN]}', "not a number"),
        ('{"signal": [true], "background": [1]}', "not a number"),
        ('{"signal": [1], "signal": [2]}', "twice"),
        ('{"signal": [1], "background": [1], "prior": []}', "prior"),
        ('{"signal": [1],\n}', "line [12], column"),
        ('[{"signal": 1}]', "one object"),
        ("[" * 100_000, "nested"),
    ],
    ids=lambda x: str(x)[-30:],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(JSON | {"source": "a note"}), "'source' is unknown"),
        (PLAIN.replace("\nB", "\n# B"), "row 3 looks like a channel"),
        ("signal,b,notes\n1,3,x", "'notes' is unknown"),
        ("Total SM,signal,b\n4,1,3", "'Total SM' was ignored, and 'b' read as background"),
        ("name,signal,b\nA,1,3\n#muon,1,3", "row 3 looks like a channel"),
        ("signal,b\n1,3\n#1,3", "row 3 looks like a channel"),
        ("signal,name,b\n1,A,3\n# 1,B,3", "row 3 looks like a channel"),
        ("signal & b \\\\\n1 & 3 \\\\\n% 1 & 4 \\\\", "row 3 looks like a channel"),
        ("```\nsignal,b\n1,3\n```\n1,4", "row 5 looks like a channel"),
        ("signal,1\nb,3\n#syst,1", "row 3 looks like yields"),
        ("signal,b,bkg_err-\n1,3,1", "one side only"),
        ("signal,b\n1,3 ± 1\n1,3", "row 3 has no ±"),
        ("signal,b,signal_sigma\n3%,3,10%", "relative"),
        (PLAIN.replace("μ", "é").encode("cp1252"), "Windows-1252"),
    ],
)
def test_what_may_surprise_is_warned_of(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("headings", "cells", "error"),
    [
        ("bkg,bkg_err_stat,bkg_err_sys", "780,3,4", 5),
        ("bkg,stat,syst", "780,3,4", 5),
        ("bkg,Stat. unc.,Syst. unc.,Total unc.", "780,3,4,5.1", 5.1),
        ("bkg,stat +,stat -,sys +,sys -", "780,3,-3,4,−4", 5),
        ("bkg,BkgStatErr,$\\sigma_{syst}$", "780,3,4", 5),
        ("bkg,stat,syst (%)", "100,3,4", 5),
        ("bkg,errors", "780,5", 5),
        ("bkg,±", "780,±5", 5),
        ("Background ± stat ± syst", "780 ± 3 ± 4", 5),
        ("bkg", "780 ± 3 (stat.) ± 4 (syst.)", 5),
        ("bkg", "100 +- 3 stat +/- 4% syst", 5),
        ("bkg", r'"$780\pm3_{\mathrm{stat}}\pm4\,\text{(syst)}$"', 5),
        ("bkg", "(7.8 ± 0.05)×10²", 5),
        ("bkg", "3.2 (± 0.5)", 0.5),
        ("bkg", "3.2(5)", 0.5),
        ("bkg", "3.20(15)", 0.15),
        ("bkg", "3.2(1.1)", 1.1),
        ("bkg", "3.2(3)(4)", 0.5),
        ("bkg", "3.2(5)e2", 50),
        ("bkg", "120(15)", 15),
    ],
)
def test_errors_in_parts_add_in_quadrature(read, headings, cells, error):
    model, _ = read(f"signal,obs,{headings}\n1,780,{cells}")
    close([model.background_sigma[0], model.signal_sigma[0]], [error, 0], 1e-14)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("bkg,bkg_err+,bkg_err-", "28,12,4"),
        ("bkg,bkg_err+,bkg_err-", "28,4,-12"),
        ("bkg,bkg_err_up,bkg_err_down", "28,+12,−4"),
        ("bkg,bkg_up,bkg_down", "28,12,4"),
        ("bkg,bkg+,bkg-", "28,12,4"),
        ("bkg,bkg_errm,bkg_errp", "28,4,12"),
        ("bkg,errp,errm", "28,12,-4"),
        ("bkg,sigma (+),sigma (-)", "28,12,4"),
        ("bkg,err", "28,+12/-4"),
        ("bkg", "28 +12 -4"),
        ("bkg", "28 −12 +4"),
        ("bkg", '"28 (+12, -4)"'),
        ("bkg", "28^{+12}_{-4}"),
        ("bkg", r'"$28\,{}_{-4}^{+12}$"'),
        ("bkg", "28<sup>+12</sup><sub>–4</sub>"),
        ("bkg", "28 ± 7.2 (stat) ^{+9.6}_{-1} (syst)"),
    ],
)
def test_the_larger_side_is_taken(read, headings, cells):
    with pytest.warns(UserWarning, match="larger side"):
        model, _ = read(f"signal,obs,{headings}\n1,30,{cells}")
    close([model.background[0], model.background_sigma[0]], [28, 12], 1e-14)


def test_the_limits_that_dropped_errors_spoiled(read):
    model, observed = read("signal,obs,bkg,bkg_err_stat,bkg_err_sys\n1,780,780,15,230")
    close(gpjax.upper_limit(model, observed).value, 454.4, 2e-4)
    with pytest.warns(UserWarning, match="larger side"):
        model, observed = read("signal,obs,bkg,bkg_err+,bkg_err-\n1,30,28,12,4")
    close(gpjax.upper_limit(model, observed).value, 26.63, 2e-4)


def test_signal_and_background_each_keep_their_own_errors(read):
    model, _ = read("signal,stat,syst,bkg,stat,syst\n9,0.3,0.4,28,3,4")
    close([model.signal_sigma[0], model.background_sigma[0]], [0.5, 5], 1e-15)


@pytest.mark.parametrize(
    "heading",
    [
        "bkg_err_theory",
        "lumi_unc",
        "JESUnc",
        "ttbarerr",
        "bkg_rel_err",
        "obs_err",
        "background_sgima",
        "sigam",
        "bkg_var",
        "dbkg",
        "bkg_pm",
        "syst_jes",
        "σ_model",
        "std",
        "covariance",
        "bkg_jes_up",
    ],
)
def test_any_other_error_is_refused_by_name(read, heading):
    with pytest.raises(ValueError, match=f"'{heading}' looks like an error"):
        read(f"signal,bkg,obs,{heading}\n1,3,3,0.5")
    if heading != "covariance":
        with pytest.raises(ValueError, match=f"'{heading}' looks like an error"):
            read(json.dumps({"signal": [1], "bkg": [3], heading: [0.5]}))


@pytest.mark.parametrize(
    "heading",
    ["status", "final state", "low", "high", "mass", "delta_m", "sigma_vis [fb]", "S/B", "S+B"]
    + ["bb", "Fitted top events", "Observed limit", "expected", "function", "system", "signal2"],
)
def test_other_columns_change_nothing(read, heading):
    with pytest.warns(UserWarning, match="ignored"):
        model, observed = read(f"signal,bkg,{heading}\n1,3,5")
    assert (model.signal, model.background, model.background_sigma, observed) == (1, 3, 0, None)


@pytest.mark.parametrize("name", ["#mu#mu", "#tau_{h}", "#mue", "#bar{t}t", "#Delta#phi < 1"])
def test_a_name_in_roots_tex_is_no_comment(read, name):
    model, _ = read(f"name,signal,b\n#mu is the strength\nee,1,3\n{name},2,4")
    assert model.names == ("ee", name)
    assert read(f"SR\t{name}\nsignal\t1\nb\t3")[0].names == (name,)


def test_json_numbers_are_numbers(read):
    model, _ = read('{"signal": [1.234, "1.234.567"], "background": ["3,6", 2.125]}')
    close([model.signal, model.background], [[1.234, 1234567], [3.6, 2.125]], 0)


def test_a_matrix_in_json(read, tmp_path):
    table = {"signal": {"light": [1, 2, 3]}, "background": [30, 40, 5]}
    correlation = [[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 1]]
    for more in (
        {"covariance": [[4, -3, 0], [-3, 9, 0], [0, 0, 0]]},
        {"correlation": correlation, "background_sigma": [2, 3, 0]},
    ):
        model, _ = read(json.dumps(table | more))
        close([model.signal, model.background_sigma], [[1, 2, 3], [2, 3, 0]], 1e-15)
        close(model.correlation, correlation, 0, 1e-12)
    table["signal"]["heavy"] = [4, 5, 6]
    (tmp_path / "two.json").write_text(json.dumps(table))
    close(gpjax.read_table(tmp_path / "two.json", signal="heavy")[0].signal, [4, 5, 6], 0)


def test_names_and_prior(read):
    assert read(PLAIN)[0].names == ("μ A", "B")
    model, observed = read(json.dumps(JSON | {"prior": "gamma", "observed": None}))
    assert (model.prior, model.names, observed) == ("gamma", ("A", "B"), None)


def test_any_bytes_give_a_model_or_a_value_error(read):
    rng = np.random.default_rng(0)
    seeds = [x.encode() if isinstance(x, str) else x for x in SAME.values()]
    pieces = [bytes([i]) for i in range(256)] + [
        x.encode() for x in [*',;\t\n"#%±.e-[]{}:( )' * 8, "null", "9" * 400]
    ]
    models = 0
    for i in range(4000):
        data = bytearray(rng.bytes(rng.integers(60)) if i % 10 == 0 else seeds[i % len(seeds)])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            data[at : at + rng.integers(4)] = pieces[rng.integers(len(pieces))] * rng.integers(2)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                models += isinstance(read(bytes(data))[0], gpjax.Model)
        except ValueError as error:
            assert "table.csv" in str(error)
    assert 200 < models < 3800

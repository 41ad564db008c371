"""Random tables, written in every accepted form, read back as the same model."""

import csv
import io
import json
import math
import random
import warnings

from oracle import close

import gpjax

HEADINGS = {
    "name": ["name", "Region", "SR", "Signal region", "Channel"],
    "signal": ["signal", "Expected signal", "N_sig", "Signal events"],
    "background": ["bkg", "Total background", "Fitted bkg events", "Total SM", "Expected"],
    "observed": ["obs", "Observed events", "Data", "N_obs"],
}
NAMES = ["SR1", "#mu#mu", "low mass", "2 jets", "e, μ", "ttH (boosted)", "#tau_{h}"]
# Each takes a value b and errors e and f, with e the larger. It gives cells and the whole error.
ERRORS = [
    ([], lambda b, e, f: [b], lambda e, f: 0),
    ([], lambda b, e, f: [f"{b} ± {e}"], max),
    ([], lambda b, e, f: [f"{b}+/-{e}"], max),
    ([], lambda b, e, f: [rf"${b}\pm{e}$"], max),
    ([], lambda b, e, f: [f"{b}({e})"], max),
    ([], lambda b, e, f: [f"{b}({round(100 * float(e))})"], max),
    ([], lambda b, e, f: [f"{b} +{e} −{f}"], max),
    ([], lambda b, e, f: [f"${b}^{{+{f}}}_{{-{e}}}$"], max),
    ([], lambda b, e, f: [f"{b} ± {e} ± {f}"], math.hypot),
    ([], lambda b, e, f: [f"{b} ± {f} (stat) ± {e} (syst)"], math.hypot),
    (["bkg_err"], lambda b, e, f: [b, e], max),
    (["bkg_err+", "bkg_err-"], lambda b, e, f: [b, f, f"-{e}"], max),
    (["errp", "errm"], lambda b, e, f: [b, e, f], max),
    (["stat", "syst"], lambda b, e, f: [b, e, f], math.hypot),
    (["stat +", "stat -", "sys +", "sys -"], lambda b, e, f: [b, e, f"-{f}", f, f], math.hypot),
]


def delimited(delimiter):
    def write(rows):
        out = io.StringIO()
        csv.writer(out, delimiter=delimiter).writerows(rows)
        return out.getvalue()

    return write


def markdown(rows, border="|"):
    lines = [
        border + " | ".join(row) + border for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    ]
    return "\n".join(lines) + "\n"


def latex(rows):
    body = "".join(" & ".join(row).replace("#", r"\#") + " \\\\ \\hline\n" for row in rows)
    return f"\\begin{{tabular}}{{|{'c|' * len(rows[0])}}}\n\\hline\n{body}\\end{{tabular}}\n"


def aligned(rows):
    return "".join("".join(cell.ljust(45) for cell in row) + "\n" for row in rows)


def as_json(rows):
    return json.dumps({heading: cells for heading, *cells in zip(*rows, strict=True)})


WRITERS = [*map(delimited, ",;\t|"), markdown, lambda r: markdown(r, ""), latex, aligned, as_json]


def test_random_tables_in_every_form(tmp_path):
    rng = random.Random(0)
    for trial in range(1500):
        names = rng.sample(NAMES, rng.randint(1, 4))
        more, spell, whole = rng.choice(ERRORS)
        signal, background, small = ([rng.randint(1, 99999) / 100 for _ in names] for _ in range(3))
        large = [x + rng.randint(1, 300) / 100 for x in small]
        observed = [rng.randint(0, 2000) for _ in names]
        cells = {
            "name": [[name] for name in names],
            "signal": [[f"{x:.2f}"] for x in signal],
            "background": [
                spell(*(f"{x:.2f}" for x in three))
                for three in zip(background, large, small, strict=True)
            ],
            "observed": [[str(n)] for n in observed],
        }
        order = ["name", *rng.sample(list(HEADINGS)[1:], 3)]
        rows = [[x for c in order for x in [rng.choice(HEADINGS[c]), *more * (c == "background")]]]
        rows += [[x for column in order for x in cells[column][i]] for i in range(len(names))]
        write = rng.choice(WRITERS)
        if write is not as_json:
            if rng.random() < 0.2:
                rows.insert(1, ["unit", *["events"] * (len(rows[0]) - 1)])
            if rng.random() < 0.4:
                rows = [list(row) for row in zip(*rows, strict=True)]
        if write is WRITERS[1]:
            rows = [[cell.replace(".", ",") for cell in row] for row in rows]
        text = rng.choice(["{}", "```\n{}\n```\n"]).format(write(rows))
        if write is not as_json:
            text = rng.choice(["", "# Yields\n\n", "Table 1: signal, background\n\n"]) + text
        path = tmp_path / f"{trial}.txt"
        path.write_text(text, encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]), newline="")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*larger side")
            model, counts = gpjax.read_table(path)
        assert model.names == tuple(names), text
        close(
            [model.signal, model.background, model.background_sigma, counts],
            [signal, background, list(map(whole, large, small)), observed],
            1e-12,
        )

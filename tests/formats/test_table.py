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
        ("signal,b\n1,3 ± 1 ± 2", "quadrature"),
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
        (PLAIN.replace("_sigma", "_sgima"), "'background_sgima' is unknown"),
        (json.dumps(JSON | {"sigam": [1, 1]}), "'sigam' is unknown"),
        (PLAIN.replace("\nB", "\n# B"), "row 3 looks like a channel"),
        ("signal,b\n1,3 ± 1\n1,3", "row 3 has no ±"),
        ("signal,b,signal_sigma\n3%,3,10%", "relative"),
        (PLAIN.replace("μ", "é").encode("cp1252"), "Windows-1252"),
    ],
)
def test_what_may_surprise_is_warned_of(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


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

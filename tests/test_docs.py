"""The README, the docstrings and the examples say what the package does."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import CASES, ROOT, close

import gpjax
from gpjax._command.main import main

README = (ROOT / "README.md").read_text()


@pytest.fixture(autouse=True)
def _at_the_top(monkeypatch):
    monkeypatch.chdir(ROOT)
    yield
    plt.close("all")


def assert_same_but_for_noise(found, printed):
    """Sums in float32 may move a result by a small part of its error from one CPU to another."""
    assert "±" in printed or found == printed
    number = re.compile(r"(\d\.\d+(?:e-\d+)?)(?: ± (\d\.\d+))?")
    assert number.sub("", found) == number.sub("", printed)
    for (x, _), (y, error) in zip(number.findall(found), number.findall(printed), strict=True):
        close(float(x), float(y), 1e-5, float(error or 0) / 2)


def test_the_readme_examples(capsys):
    examples, names = re.findall(r"```python\n(.*?)```\s*```text\n(.*?)```", README, re.S), {}
    assert len(examples) == 2
    for code, printed in examples:
        exec(code, names)
        assert_same_but_for_noise(capsys.readouterr().out, printed)


def run_page(name, capsys):
    """Run a page's Python in order, and compare with the text that follows each block."""
    blocks = r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?"
    names = {}
    for code, printed in re.findall(blocks, (ROOT / "docs" / name).read_text(), re.S):
        exec(code, names)
        assert capsys.readouterr().out == printed
    return names


def test_the_tutorial(capsys, monkeypatch, tmp_path, x64):
    page = (ROOT / "docs/tutorial.md").read_text()
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "search.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.S)[1])
    assert abs(float(run_page("tutorial.md", capsys)["slope"])) < 0.1
    assert (tmp_path / "cls.pdf").stat().st_size > 5000
    command = shlex.split(re.search(r"```sh\ngpjax (.*?)```", page, re.S)[1])
    assert main([*command, "--check-toys", "0"]) == 0
    assert "background[electrons]" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_page_on_fits(capsys, monkeypatch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    run_page("fits.md", capsys)
    drawn, kept = (plt.imread(folder / "impacts.png") for folder in (tmp_path, ROOT / "docs"))
    assert drawn.shape == kept.shape


@pytest.mark.slow
def test_the_page_on_fitting_scripts(capsys, monkeypatch, x64):
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    found = run_page("scripts.md", capsys)
    close(found["credible"], [found["own"].lower, found["own"].upper], 0, 0.05)
    assert found["good"].all()
    close(found["bias"], 0, 0, 0.15)
    close(found["width"], 1, 0.1)


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text()
    names = {*gpjax.__all__, *(f"plot.{name}" for name in gpjax.plot.__all__)}
    names |= {name for name in dir(gpjax.Model) if not name.startswith(("_", "tree_"))}
    missing = {name for name in names if not re.search(rf"[`.]{re.escape(name)}\b", page)}
    assert not missing - {"plot"}


def test_the_readme_command(capsys):
    command, printed = re.search(r"\$ gpjax (.*?)\n\.\.\.\n(.*?)```", README, re.S).groups()
    assert main(shlex.split(command)) == 0
    assert_same_but_for_noise(capsys.readouterr().out.split("\n\n")[-1], printed)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda x: x.name
)
def test_links(page):
    for file, _, anchor in re.findall(r'(?:]\(|src=")([^#)"]*)(#([^)]*))?[)"]', page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in titles]


@pytest.mark.slow
def test_the_jax_page(x64, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    found = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/jax.md").read_text(), re.S):
        exec(code, found)
    limits = np.asarray(found["limits"])
    close(found["slope"], (limits[4] - limits[2]) / 10, 0.02)
    close(found["limit"].value, 7.0135, 0, 4 * float(found["limit"].error))


def test_the_table_on_the_tables_page(tmp_path):
    text = re.search(r"```text\n(name,.*?)```", (ROOT / "docs/tables.md").read_text(), re.S)[1]
    (tmp_path / "table.csv").write_text(text)
    close(gpjax.read_table(tmp_path / "table.csv")[0].background_sigma, [2, 1.7], 1e-15)


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(gpjax.__path__, "gpjax.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs={"gpjax": gpjax}) for module in modules]
    assert sum(result.attempted for result in results) > 15
    assert not any(result.failed for result in results)


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        # The scripts turn x64 on for good, which the `x64` fixture does for one test.
        monkeypatch.setattr("jax.config.update", lambda *_: None)
        return runpy.run_path(str(ROOT / "examples" / name)), capsys.readouterr().out

    return run


def test_tau_to_mu_gamma(example):
    _, printed = example("tau_to_mu_gamma.py")
    limit, error, published = map(float, re.findall(r"\d\.\d+e-\d+", printed))
    close(limit, CASES["tau to mu gamma"]["limit"][0], 0, 4 * error)
    close(limit, published, 0.06)


@pytest.mark.slow
def test_paper_figures(example, tmp_path):
    found, _ = example("paper_figures.py", tmp_path / "out.png")
    assert (tmp_path / "out.png").stat().st_size > 10_000
    assert all(len(ax.lines) >= 3 for ax in found["figure"].axes)


@pytest.mark.slow
def test_the_trained_cut_ends_at_the_optimum_of_the_grid(example, x64):
    found, _ = example("train_cut.py")
    close(found["cut"], found["grid"][np.argmin(found["limits"])], 0, 0.005)

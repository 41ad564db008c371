"""Independent channels beside their peers. Usage: independent.py PEERS_PYTHON"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import integrate, special
from timing import (
    HERE,
    Peers,
    header,
    medians,
    number,
    process_timer,
    row,
    seconds,
    timer,
    times,
    warm_up,
)

import gpjax
from gpjax._likelihood import priors, tables
from gpjax._likelihood.channels import Channels

CASES = {case["name"]: case for case in json.loads((HERE / "../tests/reference.json").read_text())}
FIVE, HUNDRED = CASES["five channels"], CASES["hundred channels"]


def toys(case: dict, n: int) -> Callable[[], Any]:
    model, method = gpjax.Model(**case["model"]), gpjax.Toys(n, 0)
    return lambda: gpjax.cls(model, case["observed"], case["s"], method=method)


def limit(case: dict) -> Callable[[], Any]:
    model = gpjax.Model(**case["model"])
    return lambda: gpjax.upper_limit(model, case["observed"])


def batch(points: int) -> Callable[[], Any]:
    counts = np.random.default_rng(0).poisson(FIVE["model"]["background"], (points, 5))
    return lambda: MAPPED(counts)


MODEL = gpjax.Model(**FIVE["model"])
MAPPED = jax.jit(jax.vmap(lambda n: gpjax.upper_limit(MODEL, n)))


def limit_and_band() -> Any:
    return limit(FIVE)(), gpjax.expected_limit(MODEL)


def first_calls() -> None:
    header("First calls, five channels", "Time")
    for name, work in [
        ("`upper_limit`", limit(FIVE)),
        ("`expected_limit`, after that", lambda: gpjax.expected_limit(MODEL)),
        ("Both again, quickly compiled", limit_and_band),
        ("`cls` by `Toys`", toys(FIVE, 1000)),
        ("`jit(vmap(upper_limit))`, 100 points", batch(100)),
    ]:
        row(name, seconds(timer(work)()))


def toy_rates(peers: Peers) -> None:
    header("Toys per second and hypothesis", "gpjax", "Peer", "Ratio", "CLs: ours, theirs")
    for name, case, ours, theirs, job in [
        ("5 channels, TLimit", FIVE, 20_000_000, 200_000, ("tlimit", FIVE)),
        ("100 channels, TLimit", HUNDRED, 2_000_000, 20_000, ("tlimit", HUNDRED)),
        ("5 channels, RooStats HybridCalculator", FIVE, 20_000_000, 1000, ("hybrid", FIVE)),
    ]:
        work = toys(case, ours)
        rates = np.array([ours, theirs]) / medians(timer(work), peers.timer(*job, theirs))
        answers = f"{float(work().value):.3f}, {peers.answer:.3f}"
        row(name, *map(number, rates), times(rates[0] / rates[1]), answers)


def limits(peers: Peers, peers_python: str) -> None:
    def compare(name: str, ours: float, theirs: float, answers: str = "") -> None:
        row(name, seconds(ours), seconds(theirs), times(theirs / ours), answers)

    header("Five channels", "gpjax", "Peer", "Ratio", "Answers: ours, theirs")
    warm_up(limit(FIVE))
    warm_up(limit_and_band, 6)
    pair = medians(timer(limit(FIVE), 50), peers.timer("tlimit", FIVE, 50_000, 10))
    cls = float(gpjax.cls(MODEL, FIVE["observed"], FIVE["s"]).value)
    answers = f"CLs {cls:.3f}, {peers.answer:.3f}"
    compare("Observed limit, warm; ten TLimit calls of 50,000 toys", *pair, answers)
    pair = medians(timer(limit_and_band, 20), peers.timer("pyhf_limit"), rounds=3)
    answers = f"{float(limit(FIVE)().value):.1f}, {peers.answer:.1f}"
    compare("Limit and band, warm; pyhf's asymptotic `upper_limit`", *pair, answers)

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gpjax", "limit", HERE / "../examples/five_channels.csv"]
        script, cold, warm, theirs = medians(
            process_timer([sys.executable, HERE / "gpjax_limit.py"], lambda: folder),
            process_timer(command, lambda: tempfile.mkdtemp(dir=folder)),
            process_timer(command, lambda: folder),
            process_timer([peers_python, HERE / "pyhf_limit.py"], lambda: folder),
        )
    compare("Whole process: a library script; a pyhf script", script, theirs)
    compare("Whole process: the command, empty cache; the same", cold, theirs)
    compare("Whole process: the command, run again; the same", warm, theirs)


def counts() -> None:
    header("Limit and band, warm, four channels with errors of 20%", "Normal", "Log-normal")
    for events in (1e1, 1e3, 1e6, 1e9):
        b, cells = np.round(events * np.array([1, 0.5, 0.3, 0.2])), []
        for prior in ("truncated_normal", "lognormal"):
            model = gpjax.Model(b / 10, b, b / 5, prior=prior)
            work = timer(lambda m=model, n=b: (gpjax.upper_limit(m, n), gpjax.expected_limit(m)))
            warm_up(work, 2)
            cells.append(seconds(*medians(work, rounds=3)))
        row(f"{events:,.0f} events in the largest", *cells)


def scaling() -> None:
    header("Ten times the work", "Before", "After", "Ratio")
    model = {name: 10 * values for name, values in HUNDRED["model"].items()}
    thousand = {"model": model, "observed": 10 * HUNDRED["observed"], "s": HUNDRED["s"] / 3}
    for name, small, large in [
        ("100 to 1,000 channels, exact limit", limit(HUNDRED), limit(thousand)),
        ("100 to 1,000 channels, a million toys", toys(HUNDRED, 10**6), toys(thousand, 10**6)),
        ("10⁷ to 10⁸ toys, five channels", toys(FIVE, 10**7), toys(FIVE, 10**8)),
        ("100 to 1,000 limits under `vmap`", batch(100), batch(1000)),
    ]:
        before, after = medians(timer(small), timer(large), rounds=3)
        row(name, seconds(before), seconds(after), times(after / before))


def memory() -> None:
    script = (
        "import gpjax, sys; model, observed = gpjax.read_table(sys.argv[1]);"
        "gpjax.cls(model, observed, 103, method=gpjax.Toys(float(sys.argv[2]), 0));"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    command = [sys.executable, "-c", script, HERE / "../examples/five_channels.csv"]
    few, many = (int(subprocess.check_output([*command, n])) / 1024 for n in ("1e6", "1e8"))
    row(
        "Peak memory, 10⁶ to 10⁸ toys (a hundred times)",
        f"{few:.0f} MB",
        f"{many:.0f} MB",
        times(many / few),
    )


def recursion() -> None:
    """The paper's claim, on the five channels' P(n | s) for n below 128."""
    signal, b, sigma = MODEL.signal * FIVE["s"], MODEL.background, MODEL.background_sigma
    channels = Channels(signal, b, sigma, np.zeros(5), "truncated_normal", False)
    counts = np.arange(128.0)
    recur = jax.jit(lambda channels: tables._by_recursion(channels, 1.0, np.tile(counts, (5, 1))))
    nodes = jax.jit(lambda *rates: priors.truncated_normal(counts, *(x[:, None] for x in rates)))

    def density(x: float, n: float, i: int) -> float:
        rate, z = signal[i] + x, (x - b[i]) / sigma[i]
        return np.exp(n * np.log(rate) - rate - special.gammaln(n + 1) - z * z / 2)

    def adaptive() -> np.ndarray:
        areas = [
            [integrate.quad(density, 0, 80, (n, i), epsabs=0)[0] for n in counts] for i in range(5)
        ]
        return np.log(areas / (np.sqrt(2 * np.pi) * sigma * special.ndtr(b / sigma))[:, None])

    header("The table of P(n), 5 × 128", "Recursion", "Integration", "Ratio")
    with jax.enable_x64(True):
        for name, work, repeats in [
            ("36 Gauss–Legendre nodes, compiled", lambda: nodes(b, sigma, signal), 200),
            ("`scipy.integrate.quad`", adaptive, 1),
        ]:
            np.testing.assert_allclose(work(), recur(channels), rtol=1e-7)
            ours, theirs = medians(timer(lambda: recur(channels), 200), timer(work, repeats))
            row(name, seconds(ours), seconds(theirs), times(theirs / ours))


def main(peers_python: str) -> None:
    peers = Peers(peers_python)
    print(peers.versions)
    first_calls()
    toy_rates(peers)
    limits(peers, peers_python)
    peers.process.communicate()
    counts()
    scaling()
    if sys.platform == "linux":
        memory()
    recursion()


if __name__ == "__main__":
    main(sys.argv[1])

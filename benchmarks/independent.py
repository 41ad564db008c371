"""Independent channels beside their peers. Usage: independent.py PEERS_PYTHON"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import integrate, special
from timing import (
    HERE,
    Peers,
    Timer,
    header,
    jit_timer,
    medians,
    number,
    process_timer,
    row,
    seconds,
    timer,
    times,
)

import gpjax
from gpjax._likelihood import priors, tables
from gpjax._likelihood.channels import Channels

CASES = {case["name"]: case for case in json.loads((HERE / "../tests/reference.json").read_text())}
FIVE, HUNDRED = CASES["five channels"], CASES["hundred channels"]
HYBRID = "RooStats' HybridCalculator", "hybrid", 1000
MODEL, OBSERVED = gpjax.Model(**FIVE["model"]), np.array(FIVE["observed"])


def arguments(case: dict) -> tuple[gpjax.Model, np.ndarray]:
    return gpjax.Model(**case["model"]), np.array(case["observed"])


def toys(n: int, s: float) -> Callable[[gpjax.Model, np.ndarray], Any]:
    return partial(gpjax.cls, s=s, method=gpjax.Toys(n, 0))


def limit_and_band(model: gpjax.Model, observed: np.ndarray) -> Any:
    return gpjax.upper_limit(model, observed), gpjax.expected_limit(model)


def eager(call: Callable[..., Any], *given: Any, repeats: int = 1) -> Timer:
    return timer(partial(call, *given), repeats)


def first_calls() -> None:
    header("First calls, five channels", "Time")
    for name, first in [
        ("`upper_limit`", eager(gpjax.upper_limit, MODEL, OBSERVED)),
        ("`expected_limit`, after that", eager(gpjax.expected_limit, MODEL)),
        ("`cls` by `Toys`", eager(toys(1000, FIVE["s"]), MODEL, OBSERVED)),
        ("`jit(upper_limit)`", eager(jax.jit(gpjax.upper_limit), MODEL, OBSERVED)),
    ]:
        row(name, seconds(first()))


def toy_rates(peers: Peers) -> None:
    columns = "Under `jit`", "Eager", "Peer", "Ratio under `jit`", "CLs: ours, theirs"
    header("Toys per second and hypothesis", *columns)
    for name, case, ours, jobs in [
        ("5 channels", FIVE, 10**7, [("TLimit", "tlimit", 200_000), HYBRID]),
        ("100 channels", HUNDRED, 10**6, [("TLimit", "tlimit", 20_000)]),
    ]:
        call, given = toys(ours, case["s"]), arguments(case)
        timers = jit_timer(call, *given), eager(call, *given)
        for peer, job, theirs in jobs:
            rates = np.array([ours, ours, theirs]) / medians(
                *timers, peers.timer(job, case, theirs)
            )
            answers = f"{float(call(*given).value):.3f}, {peers.answer:.3f}"
            row(f"{name}, {peer}", *map(number, rates), times(rates[0] / rates[2]), answers)


def limits(peers: Peers) -> None:
    columns = "Under `jit`", "Eager", "Peer", "Ratio under `jit`", "Answers: ours, theirs"
    header("`Exact()`, five channels, warm", *columns)
    cls, limit = gpjax.cls(MODEL, OBSERVED, FIVE["s"]), gpjax.upper_limit(MODEL, OBSERVED)
    for name, call, peer, answer in [
        (
            "Observed limit; ten TLimit calls of 50,000 toys",
            gpjax.upper_limit,
            peers.timer("tlimit", FIVE, 50_000, 10),
            cls.value,
        ),
        (
            "Limit and band; pyhf's asymptotic ones",
            limit_and_band,
            peers.timer("pyhf_limit"),
            limit.value,
        ),
    ]:
        ours = (way(call, MODEL, OBSERVED, repeats=20) for way in (jit_timer, eager))
        took = medians(*ours, peer)
        answers = f"{float(answer):.4g}, {peers.answer:.4g}"
        row(name, *map(seconds, took), times(took[2] / took[0]), answers)


def processes(peers_python: str) -> None:
    header("A whole process: limit and band, five channels", "gpjax", "A pyhf script", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gpjax", "limit", HERE / "../examples/five_channels.csv"]
        *ours, theirs = medians(
            process_timer([sys.executable, HERE / "gpjax_limit.py"], lambda: folder),
            process_timer(command, lambda: tempfile.mkdtemp(dir=folder)),
            process_timer(command, lambda: folder),
            process_timer([peers_python, HERE / "pyhf_limit.py"], lambda: folder),
        )
    names = "A script", "The command, empty cache", "The command, run again"
    for name, took in zip(names, ours, strict=True):
        row(name, seconds(took), seconds(theirs), times(theirs / took))


def counts() -> None:
    """Eager only: under `jit` each of these would compile for a minute."""
    header(
        "Limit and band, eager, four channels with errors of 20%", "Truncated normal", "Log-normal"
    )
    for events in (1e1, 1e3, 1e6, 1e9):
        b = np.round(events * np.array([1, 0.5, 0.3, 0.2]))
        models = (gpjax.Model(b / 10, b, b / 5, prior=x) for x in ("truncated_normal", "lognormal"))
        took = medians(*(eager(limit_and_band, model, b) for model in models))
        row(f"{events:,.0f} events in the largest", *map(seconds, took))


def scaling() -> None:
    header("Ten times the work, eager", "Before", "After", "Ratio")
    model = {name: 10 * values for name, values in HUNDRED["model"].items()}
    hundred, thousand = arguments(HUNDRED), (gpjax.Model(**model), np.tile(HUNDRED["observed"], 10))
    for name, small, large in [
        (
            "100 to 1,000 channels, exact limit",
            eager(gpjax.upper_limit, *hundred),
            eager(gpjax.upper_limit, *thousand),
        ),
        (
            "100 to 1,000 channels, 300,000 toys",
            eager(toys(300_000, HUNDRED["s"]), *hundred),
            eager(toys(300_000, HUNDRED["s"] / 3), *thousand),
        ),
        (
            "10⁷ to 10⁸ toys, five channels",
            eager(toys(10**7, FIVE["s"]), MODEL, OBSERVED),
            eager(toys(10**8, FIVE["s"]), MODEL, OBSERVED),
        ),
    ]:
        before, after = medians(small, large)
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
    """The speed of Lista's recursion, on the five channels' P(n | s) for n below 128."""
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
    limits(peers)
    peers.process.communicate()
    processes(peers_python)
    counts()
    scaling()
    if sys.platform == "linux":
        memory()
    recursion()


if __name__ == "__main__":
    main(sys.argv[1])

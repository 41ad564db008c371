"""Time gpjax beside its peers and print the tables. Usage: python run.py PEERS_PYTHON

The two sides of a row take turns, so that a busy machine slows both, and medians are reported.
"""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import integrate, special

import gpjax
from gpjax._likelihood import priors, tables
from gpjax._likelihood.channels import Channels

HERE = Path(__file__).parent
CASES = {case["name"]: case for case in json.loads((HERE / "../tests/reference.json").read_text())}
FIVE, HUNDRED = CASES["five channels"], CASES["hundred channels"]
Timer = Callable[[], float]


class Peers:
    def __init__(self, python: str) -> None:
        command = [python, "-W", "ignore", str(HERE / "peers.py")]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.versions = self._reply()

    def _reply(self) -> str:
        for line in self.process.stdout:
            if line.startswith("reply "):
                return line.removeprefix("reply ").strip()
        raise RuntimeError("the peers' process ended; its messages are above")

    def timer(self, *job: Any) -> Timer:
        def run() -> float:
            print(json.dumps(job), file=self.process.stdin, flush=True)
            return float(self._reply())

        return run


def timer(work: Callable[[], Any], repeats: int = 1) -> Timer:
    def run() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(work())
        return (time.perf_counter() - start) / repeats

    return run


def medians(*timers: Timer, rounds: int = 7) -> list[float]:
    """The first round warms up, and is left out."""
    times = [[run() for run in timers] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def seconds(t: float) -> str:
    return f"{t:.3g} s" if t >= 1 else f"{1e3 * t:.3g} ms"


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,.10g}×"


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


def first_calls() -> None:
    header("First call, five channels", "With compilation")
    for name, work in {
        "`upper_limit`": limit(FIVE),
        "`expected_limit`, after that": lambda: gpjax.expected_limit(MODEL),
        "`cls` by `Toys`": toys(FIVE, 1000),
        "`jit(vmap(upper_limit))`, 100 points": batch(100),
    }.items():
        row(name, seconds(timer(work)()))


def toy_rates(peers: Peers) -> None:
    header("Toys per second and hypothesis", "gpjax", "Peer", "Ratio")
    for name, case, ours, theirs, job in [
        ("5 channels, TLimit", FIVE, 20_000_000, 200_000, ("tlimit", FIVE)),
        ("100 channels, TLimit", HUNDRED, 2_000_000, 20_000, ("tlimit", HUNDRED)),
        ("5 channels, RooStats HybridCalculator", FIVE, 20_000_000, 1000, ("hybrid", FIVE)),
        ("5 channels, pyhf", FIVE, 20_000_000, 20, ("pyhf_toys",)),
    ]:
        rates = np.array([ours, theirs]) / medians(
            timer(toys(case, ours)), peers.timer(*job, theirs)
        )
        row(name, *(f"{float(f'{rate:.3g}'):,.10g}" for rate in rates), times(rates[0] / rates[1]))


def limits(peers: Peers, peers_python: str) -> None:
    def compare(name: str, ours: float, theirs: float) -> None:
        row(name, seconds(ours), seconds(theirs), times(theirs / ours))

    header("Five channels", "gpjax", "Peer", "Ratio")
    pair = timer(limit(FIVE), 50), peers.timer("tlimit", FIVE, 50_000, 10)
    compare("Observed limit, warm; ten TLimit calls of 50,000 toys", *medians(*pair))
    pair = (
        timer(lambda: (limit(FIVE)(), gpjax.expected_limit(MODEL)), 20),
        peers.timer("pyhf_limit"),
    )
    compare("Limit and band, warm; pyhf's asymptotic `upper_limit`", *medians(*pair))

    with tempfile.TemporaryDirectory() as folder:

        def process(command: list[Any], cache: str) -> None:
            # Python's bytecode is cached on both sides, as it is in an installed package.
            environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run(command, env=environment, check=True, capture_output=True)

        ours = [sys.executable, "-m", "gpjax", "limit", HERE / "../examples/five_channels.csv"]
        cold, warm, theirs = medians(
            timer(lambda: process(ours, tempfile.mkdtemp(dir=folder))),
            timer(lambda: process(ours, folder)),
            timer(lambda: process([peers_python, HERE / "pyhf_limit.py"], folder)),
        )
    compare("Whole process, nothing cached; a pyhf script", cold, theirs)
    compare("Whole process, run again; a pyhf script", warm, theirs)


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
        before, after = medians(timer(small), timer(large), rounds=5)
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
    recur = jax.jit(lambda channels: tables.table(channels, np.zeros(5), 128, 128)(1.0))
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
            ("48 Gauss–Legendre nodes, compiled", lambda: nodes(b, sigma, signal), 200),
            ("`scipy.integrate.quad`", adaptive, 1),
        ]:
            np.testing.assert_allclose(work(), recur(channels), rtol=1e-7)
            ours, theirs = medians(timer(lambda: recur(channels), 200), timer(work, repeats))
            row(name, seconds(ours), seconds(theirs), times(theirs / ours))


def main(peers_python: str) -> None:
    peers = Peers(peers_python)
    device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"Python {platform.python_version()}, JAX {jax.__version__} ({device}), {peers.versions}")
    first_calls()
    toy_rates(peers)
    limits(peers, peers_python)
    peers.process.communicate()
    scaling()
    if sys.platform == "linux":
        memory()
    recursion()


if __name__ == "__main__":
    main(sys.argv[1])

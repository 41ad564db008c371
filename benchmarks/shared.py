"""Time the marginal and the nominal ratio on shared models. Usage: shared.py PEERS_PYTHON"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from profile_models import falling, five_bins
from timing import (
    Peers,
    header,
    jit_timer,
    medians,
    number,
    peak_megabytes,
    row,
    seconds,
    timer,
    times,
)

import gpjax
from gpjax import nuisances

SIGNAL, BACKGROUND, OBSERVED = [4.4, 3.0, 4.3, 3.8], [9.7, 5.4, 8.2, 7.1], [9, 12, 12, 9]
SOURCES = 38


def counting_card() -> dict:
    """Four channels, six processes and 38 normalisations, each on about a third of the columns."""
    rng, channels = np.random.default_rng(0), []
    sizes = rng.uniform(0.01, 0.08, SOURCES)
    for i, (signal, background) in enumerate(zip(SIGNAL, BACKGROUND, strict=True)):
        samples = []
        for j, rate in enumerate([signal, *(background * np.array([0.78, 0.1, 0.05, 0.04, 0.03]))]):
            modifiers = [{"name": "mu", "type": "normfactor", "data": None}] * (j == 0) + [
                {"name": f"n{k}", "type": "normsys", "data": {"hi": 1 + x, "lo": 1 / (1 + x)}}
                for k, x in enumerate(sizes)
                if rng.random() < 1 / 3
            ]
            samples.append({"name": f"p{j}", "data": [rate], "modifiers": modifiers})
        channels.append({"name": f"c{i}", "samples": samples})
    observations = [{"name": f"c{i}", "data": [n]} for i, n in enumerate(OBSERVED)]
    return five_bins() | {"channels": channels, "observations": observations}


def limits(model: gpjax.Model, observed: np.ndarray) -> tuple[gpjax.Limit, gpjax.ExpectedLimit]:
    return gpjax.upper_limit(model, observed), gpjax.expected_limit(model)


def exact_rows(peers_python: str) -> None:
    peers = Peers(peers_python, "profile_peers.py")
    for name, document in (
        ("five bins, 15 nuisances", five_bins()),
        ("4 channels, 38 nuisances", counting_card()),
    ):
        model, observed = gpjax.read(document)
        limit = limits(model, observed)[0]
        ours, eager = medians(
            jit_timer(limits, model, observed), timer(partial(limits, model, observed)), rounds=3
        )
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            print(json.dumps(document), file=file, flush=True)
            # pyhf compiles nothing, so one run of it will do.
            theirs = peers.timer("pyhf_limit", file.name, float(limit.value))()
        answers = f"{float(limit.value):.3f} ± {float(limit.error):.3f}; {peers.answer:.3f}"
        label = f"`Exact()` limit and band, {name}; pyhf's asymptotic ones"
        row(label, *map(seconds, (ours, eager, theirs)), times(theirs / ours), answers)
    peers.process.communicate()


def nominal_row(peers_python: str) -> None:
    """TLimit's error sources are linear in θ, as a symmetric `Shape` is."""
    errors = np.random.default_rng(0).uniform(0, 0.04, (2, SOURCES, len(SIGNAL)))

    def moved(shifts: np.ndarray) -> dict:
        return {"signal": SIGNAL * (1 + shifts[0]), "background": BACKGROUND * (1 + shifts[1])}

    shapes = [nuisances.Shape(moved(x), moved(-x)) for x in errors.swapaxes(0, 1)]
    model = gpjax.Model.from_processes(
        {"signal": SIGNAL}, {"background": BACKGROUND}, {f"n{i}": x for i, x in enumerate(shapes)}
    )
    toys, their_toys = gpjax.Toys(2_000_000, 0, statistic="nominal"), 50_000
    peers, given = Peers(peers_python, "shared_peers.py"), (model, np.array(OBSERVED))

    def cls(model: gpjax.Model, observed: np.ndarray) -> gpjax.CLs:
        return gpjax.cls(model, observed, 1, method=toys)

    theirs = peers.timer([SIGNAL, BACKGROUND, OBSERVED], errors.tolist(), their_toys)
    took = medians(jit_timer(cls, *given), timer(partial(cls, *given)), theirs, rounds=3)
    rates = np.array([toys.n, toys.n, their_toys]) / took
    answers = f"CLs {float(cls(*given).value):.3f}; {peers.answer:.3f}"
    label = "Nominal toys per second, 4 channels, 38 nuisances; TLimit"
    row(label, *map(number, rates), times(rates[0] / rates[2]), answers)
    peers.process.communicate()


def measure(bins: int, sources: int, n: int) -> None:
    """In a process of its own: eager seconds for CLs by `Exact()` and by toys, and the peak MB."""
    model, observed = gpjax.read(falling(bins, sources))
    took = []
    for method in (gpjax.Exact(), gpjax.Toys(n, 0, statistic="nominal")):
        took += medians(timer(lambda m=method: gpjax.cls(model, observed, 2, method=m)), rounds=1)
    print(*took, peak_megabytes())


def scaling() -> None:
    def measured(*sizes: int) -> np.ndarray:
        command = [sys.executable, "-c", f"import shared; shared.measure{sizes}"]
        return np.array(subprocess.check_output(command, cwd=Path(__file__).parent).split(), float)

    header("Ten times the work, shared uncertainties", "`Exact()`", "Nominal toys", "Peak memory")
    base = measured(10, 10, 10**5)
    row("10 channels, 10 nuisances, 10⁵ toys", *map(seconds, base[:2]), f"{base[2]:.0f} MB")
    row("100 channels", *map(times, measured(100, 10, 10**5) / base))
    row("100 nuisances", *map(times, measured(10, 100, 10**5) / base))
    both = measured(100, 100, 10**5)
    row("100 channels and 100 nuisances", *map(times, (both / base)[:2]), f"{both[2]:.0f} MB")
    row("10⁶ toys", "", *map(times, (measured(10, 10, 10**6) / base)[1:]))


def main(peers_python: str) -> None:
    header("Shared uncertainties, warm", "Under `jit`", "Eager", "Peer", "Ratio", "Answers")
    exact_rows(peers_python)
    nominal_row(peers_python)
    if sys.platform == "linux":
        scaling()


if __name__ == "__main__":
    main(sys.argv[1])

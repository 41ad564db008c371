"""Time the profile statistic beside pyhf and RooStats.

Usage: python profile_statistic.py PEERS_PYTHON [CARD | WORKSPACE | WORKSPACE,PATCH]...

pyhf takes minutes over one limit of a large workspace. Where it would take more than PATIENCE
seconds (an environment variable), its time is estimated and marked "≈": its own search is replayed
on gpjax's CLs to find the strengths that it would try, and it is timed at three of them. So it
always is for the JAX back end, on which pyhf's search raises.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jsonpatch
import numpy as np
from timing import (
    Peers,
    header,
    medians,
    number,
    peak_megabytes,
    process_timer,
    row,
    seconds,
    timer,
    times,
    warm_up,
)

import gpjax

PATIENCE = float(os.environ.get("PATIENCE", 20))
ASYMPTOTIC = gpjax.Asymptotic()


def workspace(
    yields: dict[str, dict[str, Any]], shapes: int, scales: int, free: str | None = None
) -> dict:
    """From each channel's samples, the signal first. Every bin also has a `staterror`."""
    rng, channels, observations = np.random.default_rng(0), [], []

    def sample(channel: str, name: str, data: np.ndarray, signal: bool) -> dict:
        modifiers = [("mu", "normfactor", None)] if signal else []
        modifiers += [(f"{name} rate", "normfactor", None)] if name == free else []
        modifiers += [] if signal else [(f"stat_{channel}", "staterror", (0.1 * data).tolist())]
        for i in range(shapes):
            up, down = rng.normal(0, 0.15 / shapes**0.5, len(data)), rng.uniform(0.5, 1.2)
            ends = {"hi_data": data * (1 + up), "lo_data": data * (1 - down * up)}
            modifiers.append((f"n{i}", "histosys", {key: x.tolist() for key, x in ends.items()}))
        for i in range(shapes, shapes + scales):
            up = rng.normal(0, 0.2 / scales**0.5)
            modifiers.append((f"n{i}", "normsys", {"hi": 1 + up, "lo": 1 - 0.9 * up}))
        keys = "name", "type", "data"
        modifiers = [dict(zip(keys, modifier, strict=True)) for modifier in modifiers]
        return {"name": name, "data": data.tolist(), "modifiers": modifiers}

    for channel, given in yields.items():
        rows = np.array(list(given.values()), float)
        samples = [sample(channel, name, rows[i], i == 0) for i, name in enumerate(given)]
        channels.append({"name": channel, "samples": samples})
        observations.append({"name": channel, "data": rng.poisson(rows[1:].sum(0)).tolist()})
    measurements = [{"name": "benchmark", "config": {"poi": "mu", "parameters": []}}]
    parts = {"channels": channels, "observations": observations, "measurements": measurements}
    return parts | {"version": "1.0.0"}


def five_bins() -> dict:
    """15 nuisances: four shapes, six normalisations and five for the bins."""
    yields = {"signal": [1, 2.5, 4, 3, 1], "top": [20, 14, 9, 5, 2], "other": [6, 5, 4, 3, 2]}
    return workspace({"search": yields}, 4, 6)


def atlas_sized() -> dict:
    """As ATLAS's SUSY-2018-31, region A: six bins, nine samples, 64 parameters."""
    minor = {f"minor{i}": np.array([0.5, 0.3, 0.15]) * 0.4 * (i + 1) ** 0.7 for i in range(7)}
    search = {"signal": [0.1, 0.6, 3], "top": [6.3, 4, 1.8]} | minor
    control = {"signal": [0.1, 0.7, 1.5], "top": [119, 51, 20]} | {
        k: 7 * x for k, x in minor.items()
    }
    return workspace({"search": search, "control": control}, 47, 9, free="top")


def toys(n: int) -> gpjax.Toys:
    return gpjax.Toys(n, 0, statistic="profile")


def limits(model: gpjax.Model, observed: Any, method: Any = ASYMPTOTIC) -> tuple[Any, Any]:
    band = gpjax.expected_limit(model, observed=observed, method=method)
    return gpjax.upper_limit(model, observed, method=method).value, band.value


def strengths_tried(path: Path) -> list[float]:
    """Where pyhf's `upper_limit` evaluates CLs."""
    import pyhf
    from pyhf.infer.intervals import upper_limits

    model, observed = gpjax.read(path)

    def hypotest(s: float, *_: Any, **__: Any) -> tuple[float, list[float]]:
        band = gpjax.expected_cls(model, s, observed=observed, method=ASYMPTOTIC).value
        return float(gpjax.cls(model, observed, s, method=ASYMPTOTIC).value), band.tolist()

    theirs = pyhf.Workspace(json.loads(path.read_text())).model()
    with mock.patch.object(upper_limits, "hypotest", hypotest):
        return [float(s) for s in upper_limits.upper_limit(None, theirs, return_results=True)[2][0]]


def pyhf_limit(
    peers: Peers, tried: list[float], limit: float, patience: float = PATIENCE
) -> tuple[float, str, str]:
    """The seconds for a limit and band, a mark if they are estimated, and the answer."""
    points = [*np.quantile(tried, [0.25, 0.75], method="nearest").tolist(), limit]
    estimate = len(tried) * np.mean([peers.timer("cls", s)() for s in points])
    if estimate > patience:
        return estimate, "≈ ", f"CLs = {peers.answer:.5f} there"
    return peers.timer("limit", limit)(), "", f"{peers.answer:.5g}"


def compare(name: str, path: Path, python: str, with_root: bool) -> None:
    model, observed = gpjax.read(path)
    limit = float(limits(model, observed)[0])
    warm_up(lambda: limits(model, observed), 2)
    [warm] = medians(timer(lambda: limits(model, observed)))
    command = [sys.executable, "-m", "gpjax", "limit", path, "--asymptotic"]
    with tempfile.TemporaryDirectory() as folder:
        cold = process_timer(command, lambda: folder)()
    first = timer(lambda: gpjax.cls(model, observed, limit, method=toys(2000)))
    # Some two seconds' worth of toys.
    n = 1000 * int(np.clip(4 / medians(first, rounds=1)[0], 2, 500))
    count = timer(lambda: gpjax.cls(model, observed, limit, method=toys(n)))
    rate = n / medians(count, rounds=2)[0]
    ours = f"CLs = {gpjax.cls(model, observed, limit, method=toys(n)).value:.4f}"

    header(name, "gpjax", "Peer", "Ratio", "Our answer", "The peer's")
    if path.suffix != ".json":
        row("Asymptotic limit and band, warm", seconds(warm), "", "", f"{limit:.5g}", "")
        row("Whole command, empty cache", seconds(cold), "", "", f"{limit:.5g}", "")
        row("Profile toys per second", number(rate), "", "", ours, "")
        return

    def timed(
        title: str, took: float, peer: float, mark: str, answer: str, at: float = limit
    ) -> None:
        row(
            title,
            seconds(took),
            mark + seconds(peer),
            mark + times(peer / took),
            f"{at:.5g}",
            answer,
        )

    def counted(title: str, job: str, few: int) -> None:
        # The fits to the observed data take about as long as one more toy.
        peer = (few + 1) / peers.timer(job, limit, few)()
        theirs = f"{peers.answer:.2f} from {few} toys"
        row(title, number(rate), number(peer), times(rate / peer), ours, theirs)

    peers, tried = Peers(python, "profile_peers.py"), strengths_tried(path)
    start = peers.timer("load", str(path), "numpy")()
    start += process_timer([python, "-c", "import pyhf"], tempfile.gettempdir)()
    peer, *told = pyhf_limit(peers, tried, limit)
    timed("Asymptotic limit and band, warm; pyhf", warm, peer, *told)
    timed("Whole command, empty cache; pyhf with its import and reading", cold, start + peer, *told)

    compiled = Peers(sys.executable, "profile_peers.py")
    compiled.timer("load", str(path), "jax")()
    compiled.timer("cls", limit)()
    timed(
        "Asymptotic limit and band, warm; pyhf's JAX back end",
        warm,
        *pyhf_limit(compiled, tried, limit, patience=0),
    )
    compiled.process.communicate()

    counted("Profile toys per second; pyhf", "toys", max(int(10 * len(tried) / peer), 2))
    if with_root:
        counted("Profile toys per second; FrequentistCalculator", "frequentist", 300)
    peers.process.communicate()
    found: list[float] = []
    took = timer(
        lambda: found.append(gpjax.upper_limit(model, observed, method=toys(2000)).value)
    )()
    timed("Observed limit from 2,000 toys; pyhf's asymptotic limits", took, peer, *told, found[0])


def measure(bins: int, nuisances: int, n: int) -> None:
    """In a process of its own: the seconds for limits and for toys, and the peak MB."""
    falling = np.linspace(30, 3, bins)
    yields = {"signal": np.full(bins, 5 / bins**0.5), "top": falling, "other": falling / 3}
    model, observed = gpjax.read(workspace({"search": yields}, nuisances // 2, nuisances // 2))
    warm_up(lambda: limits(model, observed), 1)
    [asymptotic] = medians(timer(lambda: limits(model, observed)), rounds=1)
    count = timer(lambda: gpjax.cls(model, observed, 1.0, method=toys(n)))
    print(asymptotic, *medians(count, rounds=1), peak_megabytes())


def scaling() -> None:
    def measured(*sizes: int) -> np.ndarray:
        script = f"import profile_statistic; profile_statistic.measure{sizes}"
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)
        return np.array(printed.split(), float)

    header("Ten times the work, profile statistic", "Asymptotic limits", "Toys", "Peak memory")
    base = measured(10, 10, 1000)
    row("10 channels, 10 nuisances, 1,000 toys", *map(seconds, base[:2]), f"{base[2]:.0f} MB")
    row("100 channels", *map(times, measured(100, 10, 1000) / base))
    row("100 nuisances", *map(times, measured(10, 100, 1000) / base))
    row("10,000 toys", "", *map(times, (measured(10, 10, 10_000) / base)[1:]))


def main(peers_python: str, paths: list[str]) -> None:
    documents = {
        "Five bins, 15 nuisances": five_bins(),
        "The size of an ATLAS search": atlas_sized(),
    }
    cards = {}
    for given in paths:
        path, *patches = map(Path, str(given).split(","))
        if path.suffix != ".json":
            cards[path.name] = path
            continue
        documents[given] = json.loads(path.read_text())
        for patch in patches:
            documents[given] = jsonpatch.apply_patch(
                documents[given], json.loads(patch.read_text())
            )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "workspace.json")
        for i, (name, document) in enumerate(documents.items()):
            path.write_text(json.dumps(document))
            compare(name, path, peers_python, with_root=i == 0)
    for name, path in cards.items():
        compare(name, path, peers_python, with_root=False)
    if sys.platform == "linux":
        scaling()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])

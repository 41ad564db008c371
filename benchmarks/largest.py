"""Models at the stated size limits, each in a process whose memory is capped. Linux only."""

import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from timing import header, peak_megabytes, row, seconds, timer

import gpjax
from gpjax import nuisances

CAP, PATIENCE = 4 * 2**30, 600


def independent(channels: int, events: float) -> tuple[gpjax.Model, np.ndarray]:
    b = np.round(events * np.linspace(1, 0.3, channels))
    return gpjax.Model(b / channels**0.5, b, b / 5), b


def shared(channels: int, sources: int) -> tuple[gpjax.Model, np.ndarray]:
    """Every nuisance moves every channel in its own way."""
    b = np.round(np.linspace(100, 10, channels))
    shifts = np.random.default_rng(0).normal(0, 0.1 / sources**0.5, (sources, channels))
    shapes = [nuisances.Shape({"b": b * (1 + x)}, {"b": b * (1 - x)}) for x in shifts]
    named = {f"n{i}": shape for i, shape in enumerate(shapes)}
    return gpjax.Model.from_processes({"s": 2 * np.sqrt(b / channels)}, {"b": b}, named), b


METHODS = {
    "`Exact()`": gpjax.Exact(),
    "`Asymptotic()`": gpjax.Asymptotic(),
    "10,000 nominal toys": gpjax.Toys(10_000, 0, statistic="nominal"),
}
CASES: list[tuple[str, Any, tuple[int, Any], str]] = [
    ("10,000 independent channels", independent, (10_000, 10), "`Exact()`"),
    ("The same with 1e9 events", independent, (10_000, 1e9), "`Exact()`"),
    ("2,000 channels, 2,000 nuisances", shared, (2000, 2000), "`Asymptotic()`"),
    ("The same", shared, (2000, 2000), "10,000 nominal toys"),
]


def measure(case: int) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    _, build, sizes, method = CASES[case]
    found: list[Any] = []
    took = timer(lambda: found.append(gpjax.cls(*build(*sizes), 1, method=METHODS[method])))()
    print(took, peak_megabytes(), float(found[0].value))


def main() -> None:
    header(f"One CLs, with compilation, in {CAP >> 30} GB", "Method", "Time", "Peak memory", "CLs")
    for case, (name, *_, method) in enumerate(CASES):
        command = [sys.executable, "-c", f"import largest; largest.measure({case})"]
        try:
            printed = subprocess.check_output(command, cwd=Path(__file__).parent, timeout=PATIENCE)
            took, peak, cls = map(float, printed.split())
            row(name, method, seconds(took), f"{peak:,.0f} MB", f"{cls:.3g}")
        except subprocess.TimeoutExpired:
            row(name, method, f"over {PATIENCE} s", "", "")
        except subprocess.CalledProcessError:
            row(name, method, "failed", "", "")


if __name__ == "__main__":
    main()

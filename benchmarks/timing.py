"""Timers and tables that the benchmarks share.

The two sides of a row take turns, so that a busy machine slows both, and medians are reported.
"""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

HERE = Path(__file__).parent
Timer = Callable[[], float]


class Peers:
    """A script of `benchmarks/` in the peers' environment. `answer` is its last job's result.

    The script ends with a call of `serving.serve`.
    """

    def __init__(self, python: str, script: str = "peers.py") -> None:
        command = [python, "-W", "ignore", str(HERE / script)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.versions, self.answer = self._reply(), None

    def _reply(self) -> str:
        for line in self.process.stdout:
            if line.startswith("reply "):
                return line.removeprefix("reply ").strip()
        raise RuntimeError("the peers' process ended; its messages are above")

    def timer(self, *job: Any) -> Timer:
        def run() -> float:
            print(json.dumps(job), file=self.process.stdin, flush=True)
            took, self.answer = json.loads(self._reply())
            return took

        return run


def timer(work: Callable[[], Any], repeats: int = 1) -> Timer:
    def run() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(work())
        return (time.perf_counter() - start) / repeats

    return run


def process_timer(command: list[Any], cache: Callable[[], str]) -> Timer:
    """A whole process, with `cache()` as its cache folder."""

    def run() -> None:
        # Python's bytecode is cached on both sides, as it is in an installed package.
        environment = os.environ | {"XDG_CACHE_HOME": cache(), "PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run(command, env=environment, check=True, capture_output=True)

    return timer(run)


def warm_up(work: Callable[[], Any]) -> None:
    """Compile what `work` needs."""
    jax.block_until_ready(work())


def jit_timer(call: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Timer:
    """A timer of `jax.jit(call)(*arguments)`, which is compiled here.

    Pass the model and the counts as arguments: XLA would work out constants while it compiles.
    """
    compiled = jax.jit(call)
    arguments = jax.device_put(arguments)
    warm_up(lambda: compiled(*arguments))
    return timer(lambda: compiled(*arguments), repeats)


def medians(*timers: Timer, rounds: int = 3) -> list[float]:
    """The first round warms up, and is left out."""
    times = [[run() for run in timers] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_megabytes() -> float:
    """This process's, on Linux. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def seconds(t: float) -> str:
    return f"{t:.3g} s" if t >= 1 else f"{1e3 * t:.3g} ms"


def number(x: float) -> str:
    return f"{float(f'{x:.3g}'):,.10g}"


def times(ratio: float) -> str:
    return f"{number(ratio)}×"

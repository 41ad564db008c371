"""Time the profile statistic beside RooFit, and check that their answers agree.

A MODEL is five, atlas-sized or htt-sized, which are built here, or else WORKSPACE.json,
WORKSPACE.json,PATCH, CARD or CARD,MASS. A card has no peer. The exit code is 1 if a peer disagrees.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import jax
import jsonpatch
import numpy as np
import profile_models
from jax.typing import ArrayLike
from scipy.stats import fisher_exact
from timing import (
    Peers,
    Timer,
    header,
    jit_timer,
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

BUILT = {
    "five": profile_models.five_bins,
    "atlas-sized": profile_models.atlas_sized,
    "htt-sized": profile_models.htt_sized,
}
SECTIONS = ("limit", "impacts", "toys", "command", "pyhf", "scaling")
ASYMPTOTIC = gpjax.Asymptotic()

# RooFit gets the first of Minuit's strategies with which it agrees, since each is slower.
STRATEGIES = (0, 1)
# How far the peer may be off: as a fraction of a limit, and of the error of s for the fit and the
# impacts. At RooFit's default tolerance, Minuit may stop 0.045 of an error from the minimum.
LIMIT_TOLERANCE, IMPACT_TOLERANCE = 0.005, 0.1
# Seconds, which trade steady figures for a short run: for a row's rounds, and for the peer's toys
# or impacts.
ROUNDS_TIME, PEER_TIME = 3.0, 8.0
TOYS = 2000
# Before a command, this keeps it from a cache that the caller has set up for JAX.
NO_JAX_CACHE = [
    "env",
    "-uJAX_COMPILATION_CACHE_DIR",
    "-uJAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
]


def limits(model: gpjax.Model, observed: ArrayLike) -> tuple[jax.Array, jax.Array]:
    band = gpjax.expected_limit(model, observed=observed, method=ASYMPTOTIC)
    return gpjax.upper_limit(model, observed, method=ASYMPTOTIC).value, band.value


def impacts(model: gpjax.Model, observed: ArrayLike) -> tuple[gpjax.PostFit, gpjax.Impacts]:
    return gpjax.postfit(model, observed), gpjax.impacts(model, observed)


def in_turns(*timers: Timer) -> list[float]:
    """The medians of as many rounds as fit in ROUNDS_TIME, from one to five. Warm up first."""
    rounds: list[list[float]] = []
    while len(rounds) < 5 and np.sum(rounds) < ROUNDS_TIME:
        rounds.append([run() for run in timers])
    return np.median(rounds, axis=0).tolist()


@dataclass
class PeerRun:
    """A peer's first run of some work, and the way to time it again."""

    took: float
    again: Timer
    agrees: bool
    note: str
    estimated: bool = False

    def timer(self) -> float:
        return self.took if self.took > ROUNDS_TIME else self.again()


def first_that_agrees(attempt: Callable[[int], PeerRun]) -> PeerRun:
    for strategy in STRATEGIES:
        if (run := attempt(strategy)).agrees:
            break
    run.note += f"; strategy {strategy}"
    return run


class Analysis:
    """One model, and its rows. `workspace` is the file that the peers read, or None for a card."""

    def __init__(self, given: str, toys: int, folder: Path, peers: Peers) -> None:
        path, _, extra = given.partition(",")
        self.folder, self.peers, self.workspace = folder, peers, str(folder / "workspace.json")
        self.toys, self.agreed = toys, True
        if given in BUILT:
            document, self.arguments = BUILT[given](), [self.workspace]
        elif path.endswith(".json"):
            document, self.arguments = json.loads(Path(path).read_text()), [path]
            if extra:
                document = jsonpatch.apply_patch(document, json.loads(Path(extra).read_text()))
                self.arguments += ["--patch", extra]
        else:
            self.workspace, self.arguments = None, [path, "--mass", extra] if extra else [path]
            self.model, self.observed = gpjax.read(path, mass=float(extra) if extra else None)
            return
        Path(self.workspace).write_text(json.dumps(document))
        self.model, self.observed = gpjax.read(document)

    @cached_property
    def limits(self) -> np.ndarray:
        """The observed limit, and then the band."""
        return np.hstack(limits(self.model, self.observed))

    def job(self, name: str, *arguments: object) -> Timer:
        return self.peers.timer(name, self.workspace, *arguments)

    def warm(self, call: Callable) -> tuple[list[Timer], object]:
        """Timers of the call under `jit` and eagerly, and its answer under `jit`."""
        arguments = self.model, self.observed
        warm_up(lambda: call(*arguments))
        timers = [jit_timer(call, *arguments), timer(lambda: call(*arguments))]
        return timers, jax.jit(call)(*jax.device_put(arguments))

    def report(
        self,
        title: str,
        ours: list[Timer],
        answer: str,
        peer: PeerRun | None,
        show: Callable[[float], str] = seconds,
    ) -> None:
        """Time `ours` and the peer in turns. The ratio is to the first of ours."""
        took = in_turns(*ours, *([peer.timer] if peer else []))
        cells = [show(took[0]), show(took[1]) if len(ours) > 1 else ""]
        if peer is None:
            row(title, *cells, "", "", answer, "")
            return
        self.agreed &= peer.agrees
        mark = "≈ " * peer.estimated
        note = peer.note if peer.agrees else f"**DISAGREES**: {peer.note}"
        row(title, *cells, mark + show(took[-1]), mark + times(took[-1] / took[0]), answer, note)

    def roofit_limits(self, ours: np.ndarray) -> PeerRun:
        """RooFit is told where the limits lie, and so spends no point on finding their range."""

        def attempt(strategy: int) -> PeerRun:
            run = self.job("limits", 0.95 * ours.min(), 1.05 * ours.max(), strategy)
            took, theirs = run(), np.array(self.peers.answer)
            worst = abs(theirs / ours - 1).max()
            note = f"{theirs[0]:.5g}; all six within {worst:.2%}"
            return PeerRun(took, run, worst < LIMIT_TOLERANCE, note)

        return first_that_agrees(attempt)

    def roofit_impacts(self, fit: gpjax.PostFit, ours: gpjax.Impacts) -> PeerRun:
        """If all the impacts would take over PEER_TIME, RooFit does every second or third, etc."""
        s, sigma = float(fit.value[0]), float(fit.sigma[0])
        self.job("nuisances")()
        names = sorted(self.peers.answer)
        shifts = dict(zip(ours.names, np.transpose([ours.up, ours.down]), strict=True))

        def attempt(strategy: int) -> PeerRun:
            postfit = self.job("postfit", abs(s) + 2 * sigma, strategy)
            fit_time, theirs = postfit(), self.peers.answer
            each = self.job("impacts", names[:: len(names) // 3 + 1])() / 3
            part = names[:: max(math.ceil(each * len(names) / PEER_TIME), 1)]
            refits = self.job("impacts", part)
            scale = len(names) / max(len(part), 1)
            took = fit_time + scale * refits()
            gaps = np.subtract(self.peers.answer, [shifts[name] for name in part])
            worst = abs(np.append(gaps, np.subtract(theirs, [s, sigma]))).max() / sigma
            note = f"{theirs[0]:.4g} ± {theirs[1]:.4g}; that and {len(part)} of {len(names)} "
            note += f"impacts within {worst:.3f} σ"
            agrees = worst < IMPACT_TOLERANCE
            return PeerRun(took, lambda: postfit() + scale * refits(), agrees, note, part != names)

        return first_that_agrees(attempt)

    def roofit_toys(self, s: float, ours: tuple[float, float]) -> PeerRun:
        """Its time for as many toys as ours, from its rate. `ours` is CLs+b and CLb."""

        def each(count: int) -> float:
            # The fits to the observed data take about as long as one more toy.
            return self.job("toys", s, count)() / (count + 1)

        def split(tail: float, count: int) -> list[int]:
            return [round(tail * count), count - round(tail * count)]

        count = int(np.clip(PEER_TIME / each(2), 5, 1000))
        took, theirs = self.toys * each(count), self.peers.answer
        chances = [
            fisher_exact([split(their, count), split(our, self.toys)]).pvalue
            for their, our in zip(theirs, ours, strict=True)
        ]
        note = f"{theirs[0]:.3f}, {theirs[1]:.3f} from {count:,} toys; strategy 0"
        return PeerRun(took, lambda: took, min(chances) > 1e-4, note)

    @cached_property
    def peer_limits(self) -> PeerRun | None:
        return self.roofit_limits(self.limits) if self.workspace else None

    def limit_row(self) -> None:
        ours, answer = self.warm(limits)
        np.testing.assert_allclose(np.hstack(answer), self.limits, rtol=1e-5)
        self.report("Asymptotic limit and band", ours, f"{self.limits[0]:.5g}", self.peer_limits)

    def impacts_row(self) -> None:
        ours, (fit, shifts) = self.warm(impacts)
        peer = self.roofit_impacts(fit, shifts) if self.workspace else None
        answer = f"s = {fit.value[0]:.4g} ± {fit.sigma[0]:.4g}"
        self.report("Fit, Hessian and all impacts", ours, answer, peer)

    def toys_row(self) -> None:
        """Without `jit`, which would compile for long and save little beside so many fits."""
        s, method = float(self.limits[0]), gpjax.Toys(self.toys, 0, statistic="profile")
        work = partial(gpjax.cls, self.model, self.observed, s, method=method)
        result, run = work(), timer(work)
        clsb, clb = float(result.clsb), float(result.clb)
        peer = self.roofit_toys(s, (clsb, clb)) if self.workspace else None
        title = "Profile toys per second, without `jit`"
        answer = f"CLs+b, CLb = {clsb:.3f}, {clb:.3f} from {self.toys:,} toys"
        self.report(title, [run], answer, peer, lambda t: number(self.toys / t))

    def command_rows(self) -> None:
        """RooFit's process imports ROOT and opens a saved workspace. Its warm limits are added."""
        command = [*NO_JAX_CACHE, sys.executable, "-m", "gpjax", "limit", *self.arguments]
        run = process_timer([*command, "--asymptotic"], lambda: str(self.folder))
        empty, peer = run(), None
        if limit := self.peer_limits:
            saved = str(self.folder / "workspace.root")
            self.job("save", saved)()
            script = f"import ROOT; file = ROOT.TFile({saved!r}); file['space']"
            start = process_timer([self.peers.process.args[0], "-c", script], tempfile.gettempdir)
            took = min(start(), start()) + limit.timer()
            peer = PeerRun(took, lambda: took, limit.agrees, "")
        self.report("Whole command, empty cache", [lambda: empty], "", peer)
        self.report("Whole command, full cache", [run], "", peer)

    def pyhf_row(self) -> None:
        limit = self.limits[0]
        took, theirs = self.job("pyhf_limit", limit)(), self.peers.answer
        agrees = abs(theirs / limit - 1) < LIMIT_TOLERANCE
        peer = PeerRun(took, lambda: took, agrees, f"{theirs:.5g}")
        self.report("Asymptotic limit and band; pyhf", self.warm(limits)[0], f"{limit:.5g}", peer)


def compare(given: str, sections: Sequence[str], toys: int, folder: Path, peers: Peers) -> bool:
    """Print one model's table. Returns whether the peers agreed."""
    analysis = Analysis(given, toys, folder, peers)
    name = ",".join(Path(part).name for part in given.split(","))
    header(name, "gpjax", "Without `jit`", "RooFit", "Ratio", "Our answer", "The peer's")
    rows = {
        "limit": analysis.limit_row,
        "impacts": analysis.impacts_row,
        "toys": analysis.toys_row,
        "command": analysis.command_rows,
    }
    # pyhf takes minutes over the limits of a larger model.
    rows |= {"pyhf": analysis.pyhf_row} if given == "five" else {}
    for section in filter(rows.__contains__, sections):
        rows[section]()
    return analysis.agreed


def measure(work: str, bins: int, nuisances: int) -> None:
    """In a process of its own: CPU seconds, the process's peak MB, and XLA's arrays' MB."""
    jax.config.update("jax_enable_x64", True)
    arguments = jax.device_put(gpjax.read(profile_models.falling(bins, nuisances)))
    compiled = jax.jit({"limits": limits, "impacts": impacts}[work]).lower(*arguments).compile()
    answer = compiled(*arguments)
    if np.isnan(np.hstack(answer if work == "limits" else [answer[1].up, answer[1].down])).any():
        raise RuntimeError(f"the {work} failed")

    def cpu_time() -> float:
        start = time.process_time()
        jax.block_until_ready(compiled(*arguments))
        return time.process_time() - start

    [took], memory = in_turns(cpu_time), compiled.memory_analysis()
    arrays = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    print(took, peak_megabytes(), arrays / 2**20)


def scaling(bins: int = 20, nuisances: int = 20) -> None:
    """Each bin has a parameter of its own too, so more bins mean more impacts."""

    def measured(*arguments: object) -> np.ndarray:
        script = f"import profile_statistic; profile_statistic.measure{arguments}"
        command = [*NO_JAX_CACHE, sys.executable, "-c", script]
        return np.array(subprocess.check_output(command, cwd=Path(__file__).parent).split(), float)

    for work, title in (("limits", "Limit and band"), ("impacts", "Fit, Hessian and impacts")):
        header(f"{title}, ten times the size", "CPU time", "Peak memory", "XLA's arrays")
        base = None
        for sizes in ((bins, nuisances), (10 * bins, nuisances), (bins, 10 * nuisances)):
            found = measured(work, *sizes)
            cells = [seconds(found[0]), f"{found[1]:.0f} MB", f"{number(found[2])} MB"]
            if base is None:
                base = found
            else:
                cells = [f"{x}, {times(r)}" for x, r in zip(cells, found / base, strict=True)]
            row("{} bins, {} shared nuisances".format(*sizes), *cells)


def run(
    peers_python: str, models: Sequence[str], sections: Sequence[str], toys: int = TOYS
) -> bool:
    """Returns whether the peers agreed."""
    # Otherwise `jit` would round the model and the counts to float32.
    jax.config.update("jax_enable_x64", True)
    agreed = True
    if set(sections) != {"scaling"}:
        peers = Peers(peers_python, "profile_peers.py")
        print(f"\n{peers.versions}")
        for given in models:
            with tempfile.TemporaryDirectory() as folder:
                agreed &= compare(given, sections, toys, Path(folder), peers)
        peers.process.communicate()
    if "scaling" in sections and sys.platform == "linux":
        scaling()
    return agreed


def main(peers_python: str, paths: Sequence[str]) -> None:
    """Every section, on the built models and on `paths`."""
    if not run(peers_python, [*BUILT, *paths], SECTIONS):
        sys.exit("A peer's answer disagrees with ours.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers_python", help="a Python that has ROOT and pyhf")
    parser.add_argument("models", nargs="*", default=[*BUILT], metavar="MODEL")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="sections")
    parser.add_argument("--toys", type=int, default=TOYS, help="ours, for each hypothesis")
    options = parser.parse_args()
    sys.exit(not run(options.peers_python, options.models, options.only, options.toys))

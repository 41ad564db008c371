"""`Exact()` on seeded random models of independent channels. Usage: sweep.py [MODELS [FIRST]]

It counts failures, times each limit with its band, and checks `error` against the truth: by brute
force where the outcomes can be listed, by integration for a lone channel, and a third of the
others by toys.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import gpjax
from gpjax._methods.independent.sizing import sized
from gpjax._model.model import ARRAYS

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import oracle

PRIORS = ("truncated_normal", "normal", "gamma", "lognormal")
SIGMAS = (None, -2, -1, 0, 1, 2)
TOYS = 100_000
# What has been compiled so far, for telling a warm call from one that is not.
COMPILED: list[str] = []


class Outcome(NamedTuple):
    """One model's observed limit and band."""

    seconds: float  # of CPU time on all threads, for warm eager calls
    failed: bool
    error: float  # the largest, relative
    check: str
    miss: float  # the checked limit's distance from the truth, in its errors


def draw(seed: int, size: int | None = None) -> tuple[gpjax.Model, np.ndarray]:
    """1 to 30 channels of 0.01 to 1e8 events, with errors of 0 to 100%."""
    rng = np.random.default_rng(seed)
    size, prior = size or int(31 ** rng.random()), PRIORS[seed % 4]
    top = rng.uniform(-2, 8) if rng.random() < 0.6 else rng.uniform(-1, 1.3)
    b = 10 ** np.maximum(top - rng.choice([0, 1, 3, 10]) * rng.random(size), -2)
    spread = rng.choice([0, 0.01, 0.1, 0.3, 1]) * (rng.random(size) if rng.random() < 0.6 else 1)
    sigma = spread * (np.minimum(b, 0.9 * np.sqrt(b)) if prior == "normal" else b)
    signal = b ** rng.choice([0, 0.5, 1]) * (rng.random(size) if rng.random() < 0.8 else 1)
    smear = rng.uniform(0, 0.3) * signal * (rng.random() < 0.15)
    # A deficit or an excess of up to five standard deviations, spread over the channels.
    pulls = rng.choice([0, 0, -5, -2, 2, 5]) / np.sqrt(size) + rng.normal(size=size)
    if prior in ("gamma", "lognormal"):
        rate = b * (1 + sigma / b) ** pulls + pulls * np.sqrt(b)
    else:
        rate = b + pulls * np.sqrt(b + sigma**2)
    observed = np.round(np.clip(rate + rng.random(size) - 0.5, 0, 2e9))
    return gpjax.Model(signal, b, sigma, signal_sigma=smear, prior=prior), observed


def limits(model: gpjax.Model, observed: np.ndarray) -> list[np.ndarray]:
    results = gpjax.upper_limit(model, observed), gpjax.expected_limit(model)
    return [np.append(*(getattr(r, x) for r in results)) for x in ("value", "error", "status")]


def check(
    model: gpjax.Model,
    observed: np.ndarray,
    sigma: int | None,
    limit: float,
    error: float,
    with_toys: bool,
) -> tuple[str, float]:
    """How the limit was checked, and how many of its errors it is from the truth."""
    threshold = {"observed": observed.astype(int)} if sigma is None else {"sigma": sigma}
    for name, cls in oracle.ways_to_cls(model, limit, observed):
        # The references themselves are good to about this.
        error += 1e-8 * limit
        for reach in (1, 3):
            if oracle.crosses(model, limit, reach * error, 0.05, cls, **threshold):
                return name, reach
        return name, np.inf
    if not with_toys:
        return "none", 0
    # Channels without signal change nothing, and let the toys share the limit's compiled code.
    spare = len(sized(model, observed, reorder=True).picked) - len(observed)
    arrays = {name: np.pad(getattr(model, name), (0, spare)) for name in ARRAYS}
    model, observed = gpjax.Model(**arrays, prior=model.prior), np.pad(observed, (0, spare))
    toys, s = gpjax.Toys(TOYS, 0), limit + error * np.array([-1, 1])
    if sigma is None:
        found = gpjax.cls(model, observed, s, method=toys)
    else:
        found = gpjax.expected_cls(model, s, sigmas=sigma, method=toys)
    if np.any(np.asarray(found.status)):
        return "none", 0
    excess = (np.asarray(found.value) - 0.05) * [-1, 1] / np.asarray(found.error)
    return "toys", max(excess.max(), 0)


def run(seed: int, size: int | None = None) -> Outcome:
    model, observed = draw(seed, size)
    with warnings.catch_warnings(action="ignore"):
        while True:
            compiled, start = len(COMPILED), time.process_time()
            value, error, status = limits(model, observed)
            seconds = time.process_time() - start
            if len(COMPILED) == compiled:
                break
        if status.any():
            return Outcome(seconds, True, np.nan, "none", 0)
        # One of the six limits is checked, the observed one twice as often as each of the others.
        i = seed % 7 % len(SIGMAS)
        checked = check(model, observed, SIGMAS[i], value[i], error[i], seed % 3 == 0)
    return Outcome(seconds, False, np.max(error / value), *checked)


def shape(seed: int) -> tuple:
    """Models in this order need each compiled program for one stretch only."""
    model, observed = draw(seed)
    tables = sized(model, observed, reorder=True)
    return -len(tables.picked), tables.layout, model.prior, tables.channels.smeared


def main(models: int = 2000, first: int = 0) -> None:
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: COMPILED.append(event) if "compile" in event else None
    )
    outcomes = []
    for seed in sorted(range(first, first + models), key=shape):
        outcomes.append(run(seed))
        print(seed, *outcomes[-1], file=sys.stderr, flush=True)
    seconds, failed, error, how, miss = map(np.array, zip(*outcomes, strict=True))
    print(f"{models} models, {failed.sum()} with a failed limit or band")
    print(
        f"limit and band, eager: median {np.median(seconds):.3g} s, slowest {seconds.max():.3g} s"
    )
    median, most = np.nanquantile(error, [0.5, 1])
    print(f"a model's largest error: median {median:.2%}, worst {most:.2%}")
    for name in ("brute force", "integration"):
        once, thrice = (np.sum(miss[how == name] <= reach) for reach in (1, 3))
        print(f"{name}: {np.sum(how == name)} checked, {once} within error, {thrice} within 3×")
    pulls = miss[how == "toys"]
    print(
        f"toys: {len(pulls)} checked; beyond error by {pulls.max(initial=0):.1f} of their σ at most"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

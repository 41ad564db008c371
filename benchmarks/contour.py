"""Time a 41 × 41 likelihood contour in two signal strengths, beside the same fits in RooFit.

CARD is a datacard of counting bins whose nuisances are symmetric `lnN`, such as Combine's
toy-hgg-125.txt. Without one a made-up card of that size is used. The exit code is 1 if RooFit
disagrees.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike
from timing import Peers, header, jit_timer, medians, row, seconds, timer, times, warm_up

import gpjax
from gpjax.nuisances import Scale

POINTS = 41
# On -2Δ log L. At its default tolerance, Minuit may stop 0.002 above each minimum.
TOLERANCE = 0.005


def two_channels() -> tuple[gpjax.Model, np.ndarray]:
    model = gpjax.Model.from_processes(
        {"ggH": [25, 0.5], "qqH": [2, 1.2]},
        {"continuum": [160, 4]},
        {
            "scale": Scale({"ggH": 1.1}),
            "gluons": Scale({"ggH": 1.07}),
            "quarks": Scale({"qqH": 1.03}),
            "sidebands": Scale({"continuum": [1.04, 1.0]}),
        },
    )
    return model, np.array([190, 9])


def columns(model: gpjax.Model) -> list[list[dict]]:
    """For each channel, each process's rate and the κ of each nuisance that moves it."""
    likelihood = gpjax.Likelihood(model)
    nominal = likelihood.yields({"s": 1.0})
    varied = {p.name: likelihood.yields({"s": 1.0, p.name: 1.0}) for p in model.parameters}

    def column(process: str, i: int) -> dict:
        rate = float(nominal[process][i])
        kappas = {name: float(yields[process][i]) / rate for name, yields in varied.items()}
        moving = {name: kappa for name, kappa in kappas.items() if abs(kappa - 1) > 1e-12}
        return {"process": process, "rate": rate, "kappas": moving}

    channels = range(len(model.signal))
    return [[column(name, i) for name in nominal if nominal[name][i] > 0] for i in channels]


def main(
    peers_python: str, card: str | None = None, signals: Sequence[str] = ("ggH", "qqH")
) -> None:
    jax.config.update("jax_enable_x64", True)
    plain, observed = gpjax.read(card) if card else two_channels()
    strengths = {process: f"r_{process}" for process in signals}
    model, names = plain.parametrize(strengths), tuple(strengths.values())

    def contour(model: gpjax.Model, observed: ArrayLike, grid: ArrayLike) -> jax.Array:
        return gpjax.likelihood_scan(model, observed, grid, parameter=names)

    # Each axis runs from zero to three errors above the best fit.
    fit = gpjax.postfit(model, observed)
    ends = [max(fit.value[i], 0) + 3 * fit.sigma[i] for i in map(fit.names.index, names)]
    axes = [np.linspace(0, float(end), POINTS) for end in ends]
    given = model, observed, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    warm_up(lambda: contour(*given))
    ours = [jit_timer(contour, *given, repeats=10), timer(lambda: contour(*given), repeats=10)]

    peers = Peers(peers_python, "contour_peers.py")
    ranges = {process: axis.tolist() for process, axis in zip(signals, axes, strict=True)}
    theirs = peers.timer(columns(plain), np.asarray(observed, float).tolist(), ranges)
    jitted, eager, roofit = medians(*ours, theirs, rounds=5)
    peers.process.communicate()
    found = np.array([contour(*given), jax.jit(contour)(*given)])
    worst = abs(found - np.array(peers.answer)).max()

    print(f"\n{peers.versions}")
    header("Two strengths", "gpjax", "Without `jit`", "RooFit", "Ratio", "Largest difference")
    took = map(seconds, (jitted, eager, roofit))
    row(f"{POINTS} × {POINTS} contour", *took, times(roofit / jitted), f"{worst:.1e}")
    if not worst < TOLERANCE:
        sys.exit("RooFit's contour disagrees with ours.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers_python", help="a Python that has ROOT")
    parser.add_argument("card", nargs="?", metavar="CARD")
    parser.add_argument("--signals", nargs=2, default=("ggH", "qqH"), metavar="PROCESS")
    main(**vars(parser.parse_args()))

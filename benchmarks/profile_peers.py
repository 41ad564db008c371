"""The peers of profile_statistic.py, run by it in their own environment. See `timing.Peers`.

A job's function does the setting up, which is not timed, and returns the work.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyhf
import roofit_model
import ROOT
from scipy.interpolate import CubicSpline
from scipy.special import ndtri
from serving import serve

# RooFit's other offset, "bin", gives NaN for a bin with no event.
OFFSET = "initial"
# With four points, the spline misses a limit by up to 0.5%.
SEARCH_POINTS = 5

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
ROOT.Math.MinimizerOptions.SetDefaultMinimizer("Minuit2")
ROOT.Math.MinimizerOptions.SetDefaultPrintLevel(-1)
ROOT.RooStats.AsymptoticCalculator.SetPrintLevel(-1)
ROOT.RooStats.SetNLLOffsetMode(OFFSET)


class RooFit:
    """One workspace's model, and RooFit's work on it."""

    def __init__(self, path: str) -> None:
        self.space = roofit_model.build(pyhf.Workspace(json.loads(Path(path).read_text())))
        self.config, self.data = self.space["ModelConfig"], self.space["data"]
        self.s = self.config.GetParametersOfInterest().first()
        self.parameters = self.config.GetPdf().getParameters(self.data)
        self.initial = self.parameters.snapshot()

    def reset(self, low: float, high: float, strategy: int) -> None:
        """Forget earlier fits, give s this range, and set Minuit's strategy."""
        ROOT.Math.MinimizerOptions.SetDefaultStrategy(strategy)
        self.parameters.assign(self.initial)
        self.s.setConstant(False)
        self.s.setRange(low, high)
        self.s.setVal(high / 20)
        self.s.setError(high / 20)

    def hypothesis(self, s: float) -> ROOT.RooStats.ModelConfig:
        config = self.config.Clone(f"at {s}")
        self.s.setVal(s)
        config.SetSnapshot(ROOT.RooArgSet(self.s))
        return config

    def limits(self, low: float, high: float, strategy: int) -> Callable[[], list[float]]:
        """The observed limit and the five expected ones, which lie between `low` and `high`.

        Each point of the scan gives all six CLs values, and a spline finds the crossings.
        """
        points = np.geomspace(low, high, SEARCH_POINTS)
        self.reset(0, 5 * high, strategy)
        background, signal = self.hypothesis(0), self.hypothesis(low)
        expected = ROOT.RooStats.AsymptoticCalculator.GetExpectedPValues

        def run() -> list[float]:
            calculator = ROOT.RooStats.AsymptoticCalculator(self.data, background, signal)
            calculator.SetOneSided(True)
            calculator.SetQTilde(True)
            rows = []
            for s in points:
                self.s.setVal(s)
                signal.SetSnapshot(ROOT.RooArgSet(self.s))
                result = calculator.GetHypoTest()
                clsb, clb = result.NullPValue(), result.AlternatePValue()
                rows.append([clsb / clb, *(expected(clsb, clb, n, True) for n in range(-2, 3))])
            # As a number of standard deviations, CLs is almost linear in s.
            curves = ndtri(np.transpose(rows) / 2) - ndtri(0.05 / 2)
            crossings = [CubicSpline(points, curve).roots() for curve in curves]
            return [min(x, key=lambda s: abs(s - points.mean()), default=np.nan) for x in crossings]

        return run

    def postfit(self, scale: float, strategy: int) -> Callable[[], list[float]]:
        """The best s, which may be negative, and its error. s is within some `scale` of zero."""
        self.reset(-10 * scale, 10 * scale, strategy)
        auxiliary, pdf = self.config.GetGlobalObservables(), self.config.GetPdf()
        self.nll = pdf.createNLL(self.data, GlobalObservables=auxiliary, Offset=OFFSET)
        self.fitter = ROOT.RooMinimizer(self.nll)
        self.fitter.setPrintLevel(-1)
        self.fitter.setStrategy(strategy)

        def run() -> list[float]:
            self.fitter.migrad()
            self.fitter.hesse()
            self.best = self.parameters.snapshot()
            return [self.s.getVal(), self.s.getError()]

        return run

    def nuisances(self) -> Callable[[], list[str]]:
        """Those that float and move some yield. RooFit spends no fit on the others."""
        return lambda: [theta.GetName() for theta in self.config.GetNuisanceParameters() or ()]

    def impacts(self, names: list[str]) -> Callable[[], list[list[float]]]:
        """After `postfit`: each one's impacts, up and down. Every fit starts from the best one."""

        def impact(name: str, sign: int) -> float:
            self.parameters.assign(self.best)
            best, theta = self.s.getVal(), self.space[name]
            held = theta.getVal() + sign * theta.getError()
            theta.setVal(min(max(held, theta.getMin()), theta.getMax()))
            theta.setConstant(True)
            self.fitter.migrad()
            theta.setConstant(False)
            return self.s.getVal() - best

        return lambda: [[impact(name, 1), impact(name, -1)] for name in names]

    def toys(self, s: float, count: int) -> Callable[[], list[float]]:
        """CLs+b and CLb, from `count` toys of each hypothesis."""
        self.reset(0, 10 * s, strategy=0)
        background, signal = self.hypothesis(0), self.hypothesis(s)
        statistic = ROOT.RooStats.ProfileLikelihoodTestStat(self.config.GetPdf())
        statistic.SetOneSided(True)
        statistic.SetGlobalObservables(self.config.GetGlobalObservables())
        calculator = ROOT.RooStats.FrequentistCalculator(self.data, background, signal)
        calculator.GetTestStatSampler().SetTestStatistic(statistic)
        calculator.GetTestStatSampler().SetGenerateBinned(True)
        calculator.GetTestStatSampler().SetUseMultiGen(True)
        calculator.SetToys(count, count)

        # The default argument keeps alive what the calculator only points to.
        def run(_: object = (background, signal, statistic)) -> list[float]:
            result = calculator.GetHypoTest()
            result.SetBackgroundAsAlt(True)
            return [result.CLsplusb(), result.CLb()]

        return run

    def save(self, path: str) -> Callable[[], bool]:
        return lambda: self.space.writeToFile(path)


def pyhf_limit(path: str, rough: float) -> Callable[[], float]:
    """The observed limit, from a search that finds the band too."""
    workspace = pyhf.Workspace(json.loads(Path(path).read_text()))
    model = workspace.model()
    # The search of its `upper_limit`, but for the first point: CLs can be NaN at zero.
    most = model.config.suggested_bounds()[model.config.poi_index][1]
    search = pyhf.infer.intervals.upper_limits.toms748_scan
    return lambda: float(search(workspace.data(model), model, rough / 100, most)[0])


_loaded = functools.cache(RooFit)


def prepare(name: str, path: str, *arguments: object) -> Callable[[], object]:
    """A job is `pyhf_limit` or a method of `RooFit`, with a workspace's path and its arguments."""
    if name == "pyhf_limit":
        return pyhf_limit(path, *arguments)
    return getattr(_loaded(path), name)(*arguments)


if __name__ == "__main__":
    serve(f"ROOT {ROOT.__version__}, pyhf {pyhf.__version__}", prepare)

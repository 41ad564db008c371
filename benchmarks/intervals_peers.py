"""ROOT's side of intervals.py, which runs it in its own environment. See `timing.Peers`."""

from collections.abc import Callable

import ROOT
from serving import serve

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
ROOT.Math.MinimizerOptions.SetDefaultPrintLevel(-1)


def known_background(n: int, b: float, cl: float) -> Callable[[], list[float]]:
    """With its default grid: steps of 0.005 from 0 to 50."""
    calculator = ROOT.TFeldmanCousins(cl)

    def run() -> list[float]:
        upper = calculator.CalculateUpperLimit(n, b)
        return [calculator.GetLowerLimit(), upper]

    return run


def sideband(
    n: int, off: int, factor: float, cl: float, most: float, points: int, toys: int
) -> Callable[[], list[float]]:
    """The profile construction, with `toys` at each of `points` strengths up to `most`."""
    space = ROOT.RooWorkspace()
    space.factory(f"prod::b(rate[{off},0,{5 * off + 30}],{factor})")
    space.factory(f"Poisson::on(n[{n},0,100],sum::mean(s[1,0,{most}],b))")
    space.factory(f"Poisson::side(off[{off},0,100],rate)")
    space.factory("PROD::model(on,side)")
    config = ROOT.RooStats.ModelConfig("config", space)
    config.SetPdf("model")
    config.SetObservables("n,off")
    config.SetNuisanceParameters("rate")
    config.SetParametersOfInterest("s")
    data = ROOT.RooDataSet("data", "", config.GetObservables())
    data.add(config.GetObservables())
    calculator = ROOT.RooStats.FeldmanCousins(data, config)
    calculator.SetConfidenceLevel(cl)
    calculator.FluctuateNumDataEntries(False)
    calculator.SetNBins(points)
    calculator.UseAdaptiveSampling(False)
    # It draws 50 / (1 - cl) toys at each strength, times this factor.
    calculator.AdditionalNToysFactor(toys * (1 - cl) / 50)

    # The default argument keeps alive what the calculator only points to.
    def run(_: object = (space, config, data)) -> list[float]:
        found = calculator.GetInterval()
        return [found.LowerLimit(space["s"]), found.UpperLimit(space["s"])]

    return run


JOBS = {"known_background": known_background, "sideband": sideband}

serve(f"ROOT {ROOT.__version__}", lambda name, *given: JOBS[name](*given))

"""The peers' side of the benchmark, run in their own environment by `timing.Peers`."""

from collections.abc import Callable

import pyhf
import pyhf_limit
import ROOT
from serving import serve

ROOT.TH1.AddDirectory(False)
ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)


def tlimit(case: dict, toys: int, calls: int = 1) -> Callable[[], object]:
    model, size = case["model"], len(case["observed"])
    signal, background, data = (ROOT.TH1D(name, "", size, 0, size) for name in "sbd")
    for i in range(size):
        signal.SetBinContent(i + 1, case["s"] * model["signal"][i])
        signal.SetBinError(i + 1, 0)
        background.SetBinContent(i + 1, model["background"][i])
        background.SetBinError(i + 1, model["background_sigma"][i])
        data.SetBinContent(i + 1, case["observed"][i])

    def run() -> float:
        source = ROOT.TLimitDataSource(signal, background, data)
        result = [ROOT.TLimit.ComputeLimit(source, toys, True) for _ in range(calls)][0]
        # Its own CLs() reweights the background's toys, which diverges with errors this large.
        return result.CLsb(True) / result.CLb(False)

    return run


def hybrid(case: dict, toys: int) -> Callable[[], object]:
    model, channels = case["model"], range(len(case["observed"]))
    space = ROOT.RooWorkspace()
    space.factory(f"s[{case['s']},0,1e4]")
    for i in channels:
        signal, b, sigma = (model[key][i] for key in ("signal", "background", "background_sigma"))
        space.factory(f"sum::rate{i}(prod::signal{i}(s,{signal}),b{i}[{b},0,{b + 10 * sigma}])")
        space.factory(f"Poisson::count{i}(n{i}[{case['observed'][i]},0,100],rate{i})")
        space.factory(f"Gaussian::prior{i}(b{i},{b},{sigma})")

    def names(stem: str) -> str:
        return ",".join(f"{stem}{i}" for i in channels)

    space.factory(f"PROD::model({names('count')})")
    space.factory(f"PROD::prior({names('prior')})")
    configs = []
    for s in (case["s"], 0):
        config = ROOT.RooStats.ModelConfig(f"at {s}", space)
        config.SetPdf("model")
        config.SetObservables(names("n"))
        config.SetNuisanceParameters(names("b"))
        config.SetParametersOfInterest("s")
        space["s"].setVal(s)
        config.SetSnapshot(config.GetParametersOfInterest())
        configs.append(config)
    data = ROOT.RooDataSet("data", "", configs[0].GetObservables())
    data.add(configs[0].GetObservables())
    statistic = ROOT.RooStats.SimpleLikelihoodRatioTestStat(
        space["model"], space["model"], configs[1].GetSnapshot(), configs[0].GetSnapshot()
    )
    sampler = ROOT.RooStats.ToyMCSampler(statistic, toys)
    sampler.SetNEventsPerToy(1)
    calculator = ROOT.RooStats.HybridCalculator(data, *configs, sampler)
    calculator.SetToys(toys, toys)
    calculator.ForcePriorNuisanceAlt(space["prior"])
    calculator.ForcePriorNuisanceNull(space["prior"])

    # The default argument keeps alive what the calculator only points to.
    def run(_: object = (space, data, configs, statistic, sampler)) -> float:
        result = calculator.GetHypoTest()
        result.SetBackgroundAsAlt(True)
        return result.CLs()

    return run


JOBS = {
    "tlimit": tlimit,
    "hybrid": hybrid,
    "pyhf_limit": lambda: lambda: pyhf_limit.UNIT * float(pyhf_limit.limits()[0]),
}

serve(f"ROOT {ROOT.__version__}, pyhf {pyhf.__version__}", lambda name, *given: JOBS[name](*given))

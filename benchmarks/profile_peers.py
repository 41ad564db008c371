"""The peers of profile_statistic.py, run by it in their own environment. See `timing.Peers`."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyhf

LOADED: dict[str, Any] = {}


def load(path: str, backend: str) -> Callable[[], None]:
    def run() -> None:
        pyhf.set_backend(backend)
        workspace = pyhf.Workspace(json.loads(Path(path).read_text()))
        model = workspace.model()
        LOADED.update(workspace=workspace, model=model, data=workspace.data(model))

    return run


def hypotest(s: float, **options: Any) -> float:
    return float(pyhf.infer.hypotest(s, LOADED["data"], LOADED["model"], **options))


def limit(rough: float) -> float:
    limits, model = pyhf.infer.intervals.upper_limits, LOADED["model"]
    # The search of its `upper_limit`, but for the first point: CLs can be NaN at zero.
    most = model.config.suggested_bounds()[model.config.poi_index][1]
    return float(limits.toms748_scan(LOADED["data"], model, rough / 100, most)[0])


def frequentist(s: float, toys: int) -> Callable[[], float]:
    """RooStats on a workspace of one channel, built by HistFactory."""
    import ROOT

    ROOT.TH1.AddDirectory(False)
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    ROOT.Math.MinimizerOptions.SetDefaultPrintLevel(-1)
    factory, workspace = ROOT.RooStats.HistFactory, LOADED["workspace"]

    def histogram(values: list[float], errors: list[float] | None = None) -> Any:
        made = ROOT.TH1D("", "", len(values), 0, len(values))
        for i, value in enumerate(values):
            made.SetBinContent(i + 1, value)
            made.SetBinError(i + 1, errors[i] if errors else 0)
        ROOT.SetOwnership(made, False)
        return made

    channel = factory.Channel("search")
    channel.SetData(histogram(workspace["observations"][0]["data"]))
    channel.SetStatErrorConfig(0, "Gaussian")
    for given in workspace["channels"][0]["samples"]:
        sample, errors = factory.Sample(given["name"]), None
        sample.SetNormalizeByTheory(False)
        for name, kind, data in ((m["name"], m["type"], m["data"]) for m in given["modifiers"]):
            if kind == "normfactor":
                sample.AddNormFactor(name, 1, 0, 10)
            elif kind == "normsys":
                sample.AddOverallSys(name, data["lo"], data["hi"])
            elif kind == "histosys":
                shape = factory.HistoSys()
                shape.SetName(name)
                shape.SetHistoLow(histogram(data["lo_data"]))
                shape.SetHistoHigh(histogram(data["hi_data"]))
                sample.AddHistoSys(shape)
            else:
                errors = data
                sample.ActivateStatError()
        sample.SetHisto(histogram(given["data"], errors))
        channel.AddSample(sample)
    measurement = factory.Measurement("benchmark")
    measurement.SetPOI("mu")
    measurement.AddConstantParam("Lumi")
    measurement.AddChannel(channel)
    space = factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)

    with_signal = space["ModelConfig"]
    without = with_signal.Clone("background")
    for config, value in ((with_signal, s), (without, 0)):
        space["mu"].setVal(value)
        config.SetSnapshot(config.GetParametersOfInterest())
    statistic = ROOT.RooStats.ProfileLikelihoodTestStat(with_signal.GetPdf())
    statistic.SetOneSided(True)
    calculator = ROOT.RooStats.FrequentistCalculator(space["obsData"], without, with_signal)
    calculator.GetTestStatSampler().SetTestStatistic(statistic)
    calculator.GetTestStatSampler().SetGenerateBinned(True)
    calculator.SetToys(toys, toys)

    # The default argument keeps alive what the calculator only points to.
    def run(_: object = (space, without, statistic)) -> float:
        result = calculator.GetHypoTest()
        result.SetBackgroundAsAlt(True)
        return result.CLs()

    return run


JOBS = {
    "load": load,
    "cls": lambda s: lambda: hypotest(s),
    "limit": lambda rough: lambda: limit(rough),
    "toys": lambda s, n: lambda: hypotest(s, calctype="toybased", ntoys=n, track_progress=False),
    "frequentist": frequentist,
}

print(f"reply pyhf {pyhf.__version__}", flush=True)
for line in sys.stdin:
    name, *arguments = json.loads(line)
    job = JOBS[name](*arguments)
    start = time.perf_counter()
    answer = job()
    print(f"\nreply {json.dumps([time.perf_counter() - start, answer])}", flush=True)

"""RooFit's side of contour.py, run by it in the peers' environment. See `timing.Peers`."""

from collections.abc import Callable

import ROOT
from serving import serve

# FlexibleInterpVar's code for κ^θ.
EXPONENTIAL = 1

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
ROOT.Math.MinimizerOptions.SetDefaultMinimizer("Minuit2")


class Counting:
    """A product of Poisson terms and unit Gaussians, as Combine makes of a counting card."""

    def __init__(self, channels: list[list[dict]], counts: list[float], signals: list[str]) -> None:
        # RooFit's nodes only point to one another, so Python has to keep them alive.
        self.nodes: list[ROOT.TObject] = []
        names = {name for columns in channels for column in columns for name in column["kappas"]}
        self.theta = {name: self.variable(0, -7, 7) for name in sorted(names)}
        self.strengths = {process: self.variable(1, -100, 100) for process in signals}
        observables = [self.variable(count, 0, 1e10) for count in counts]
        terms = [
            self.node(ROOT.RooPoisson, n, self.node(ROOT.RooAddition, [*map(self.rate, columns)]))
            for n, columns in zip(observables, channels, strict=True)
        ]
        zero, one = (self.node(ROOT.RooConstVar, x) for x in (0.0, 1.0))
        constraints = [self.node(ROOT.RooGaussian, x, zero, one) for x in self.theta.values()]
        self.data = self.node(ROOT.RooDataSet, ROOT.RooArgSet(observables))
        self.data.add(ROOT.RooArgSet(observables))
        self.nll = self.node(ROOT.RooProdPdf, terms + constraints).createNLL(self.data)

    def node(self, kind: type, *arguments: object) -> ROOT.TObject:
        self.nodes.append(kind(f"node{len(self.nodes)}", "", *arguments))
        return self.nodes[-1]

    def variable(self, *value_and_range: float) -> ROOT.RooRealVar:
        variable = self.node(ROOT.RooRealVar, *map(float, value_and_range))
        variable.setError(1.0)
        return variable

    def rate(self, column: dict) -> ROOT.RooAbsReal:
        thetas, kappas = [self.theta[x] for x in column["kappas"]], [*column["kappas"].values()]
        if thetas:
            kind = ROOT.RooStats.HistFactory.FlexibleInterpVar
            low, high = ([column["rate"] * x**power for x in kappas] for power in (-1, 1))
            rate = self.node(kind, thetas, column["rate"], low, high)
            rate.setAllInterpCodes(EXPONENTIAL)
        else:
            rate = self.node(ROOT.RooConstVar, column["rate"])
        strength = self.strengths.get(column["process"])
        return rate if strength is None else self.node(ROOT.RooProduct, [rate, strength])


def prepare(
    channels: list[list[dict]], counts: list[float], axes: dict[str, list[float]]
) -> Callable[[], list[list[float]]]:
    """The best fit, and then one at each point, which starts where its neighbour's ended."""
    model = Counting(channels, counts, list(axes))
    fitter = ROOT.RooMinimizer(model.nll)
    fitter.setPrintLevel(-1)
    fitter.setStrategy(0)

    def run() -> list[list[float]]:
        (first, xs), (second, ys) = ((model.strengths[name], axes[name]) for name in axes)
        fitter.migrad()
        least, rises = model.nll.getVal(), []
        first.setConstant(True)
        second.setConstant(True)
        for i, x in enumerate(xs):
            first.setVal(x)
            direction, rise = (-1) ** i, []
            for y in ys[::direction]:
                second.setVal(y)
                fitter.migrad()
                rise.append(2 * (model.nll.getVal() - least))
            rises.append(rise[::direction])
        return rises

    return run


if __name__ == "__main__":
    serve(f"ROOT {ROOT.__version__}", prepare)

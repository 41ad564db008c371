"""A pyhf workspace as a RooFit workspace, made of the classes that HistFactory would use.

HistFactory's own builder has one `staterror` for a channel, and takes few of a measurement's
settings. Here pyhf says what each parameter's start, bounds and constraint are.
"""

import pyhf
import ROOT
from pyhf.parameters.paramsets import paramset

# In both of HistFactory's interpolating classes, the code for pyhf's code4 and code4p.
POLYNOMIAL = 4


def build(workspace: pyhf.Workspace) -> ROOT.RooWorkspace:
    """It holds the likelihood's "ModelConfig", and the "data". Parameters have gpjax's names."""
    return _Builder(workspace).finish()


class _Builder:
    def __init__(self, workspace: pyhf.Workspace) -> None:
        self.workspace, self.config = workspace, workspace.model().config
        # RooFit's nodes only point to one another, so Python has to keep them alive.
        self.nodes: list[ROOT.TObject] = []
        self.parameters: dict[str, list[ROOT.RooRealVar]] = {}
        self.constraints: dict[str, ROOT.RooAbsPdf] = {}
        self.auxiliary: list[ROOT.RooRealVar] = []
        for name in self.config.par_order:
            given = self.config.param_set(name)
            self.parameters[name] = [self.parameter(given, i) for i in range(given.n_parameters)]

    def node(self, kind: type, *arguments: object, name: str | None = None) -> ROOT.TObject:
        self.nodes.append(kind(name or f"node{len(self.nodes)}", "", *arguments))
        return self.nodes[-1]

    def parameter(self, given: paramset, i: int) -> ROOT.RooRealVar:
        name = given.name if given.is_scalar else f"{given.name}[{i}]"
        start, bounds = given.suggested_init[i], given.suggested_bounds[i]
        theta = self.node(ROOT.RooRealVar, start, *bounds, name=name)
        theta.setConstant(bool(given.suggested_fixed[i]))
        # Minuit's first steps are as long as the errors.
        theta.setError(float(given.width()[i]) if given.constrained else 0.1)
        if not given.constrained or theta.isConstant():
            return theta
        normal, infinity = given.pdf_type == "normal", ROOT.RooNumber.infinity()
        lowest = -infinity if normal else 0.0
        measured = self.node(ROOT.RooRealVar, given.auxdata[i], lowest, infinity)
        measured.setConstant()
        if normal:
            width = self.node(ROOT.RooConstVar, theta.getError())
            self.constraints[name] = self.node(ROOT.RooGaussian, measured, theta, width)
        else:
            rate = self.node(
                ROOT.RooProduct, [theta, self.node(ROOT.RooConstVar, given.factors[i])]
            )
            self.constraints[name] = self.node(ROOT.RooPoisson, measured, rate, True)
        self.auxiliary.append(measured)
        return theta

    def histogram(self, x: ROOT.RooRealVar, values: list[float]) -> ROOT.RooHistFunc:
        contents = self.node(ROOT.RooDataHist, ROOT.RooArgSet(x))
        for i, value in enumerate(values):
            contents.set(i, float(value), 0.0)
        return self.node(ROOT.RooHistFunc, ROOT.RooArgSet(x), contents)

    def per_bin(self, channel: str, modifier: dict) -> list[ROOT.RooRealVar]:
        """A `staterror` lists the bins of all its channels, in pyhf's order of channels."""
        first = 0
        if modifier["type"] == "staterror":
            for other in self.workspace["channels"]:
                names = {m["name"] for sample in other["samples"] for m in sample["modifiers"]}
                if other["name"] < channel and modifier["name"] in names:
                    first += self.config.channel_nbins[other["name"]]
        return self.parameters[modifier["name"]][first:][: self.config.channel_nbins[channel]]

    def sample(self, channel: str, x: ROOT.RooRealVar, sample: dict) -> tuple[list, list]:
        """The factors that depend on the bin, and those that do not. Idle modifiers are pruned."""
        nominal, by_bin, overall, shapes, scales = sample["data"], [], [], [], []
        for modifier in sample["modifiers"]:
            theta, data = self.parameters[modifier["name"]][0], modifier["data"]
            if modifier["type"] == "histosys":
                ends = data["lo_data"], data["hi_data"]
                if ends != (nominal, nominal):
                    shapes.append((theta, *(self.histogram(x, end) for end in ends)))
            elif modifier["type"] == "normsys":
                if (data["lo"], data["hi"]) != (1, 1):
                    scales.append((theta, float(data["lo"]), float(data["hi"])))
            elif modifier["type"] in ("normfactor", "lumi"):
                overall.append(theta)
            else:
                by_bin.append(self.node(ROOT.ParamHistFunc, [x], self.per_bin(channel, modifier)))
        yields = self.histogram(x, nominal)
        if shapes:
            thetas, low, high = map(list, zip(*shapes, strict=True))
            yields = self.node(ROOT.PiecewiseInterpolation, yields, low, high, thetas)
            yields.setAllInterpCodes(POLYNOMIAL)
        if scales:
            thetas, low, high = map(list, zip(*scales, strict=True))
            kind = ROOT.RooStats.HistFactory.FlexibleInterpVar
            overall.append(self.node(kind, thetas, 1.0, low, high))
            overall[-1].setAllInterpCodes(POLYNOMIAL)
        return [yields, *by_bin], overall

    def product(self, factors: list[ROOT.RooAbsReal]) -> ROOT.RooAbsReal:
        if not factors:
            return self.node(ROOT.RooConstVar, 1.0)
        return factors[0] if len(factors) == 1 else self.node(ROOT.RooProduct, factors)

    def channel(self, channel: dict, x: ROOT.RooRealVar) -> ROOT.RooAbsPdf:
        samples = [self.sample(channel["name"], x, sample) for sample in channel["samples"]]
        by_bin, overall = ([*map(self.product, part)] for part in zip(*samples, strict=True))
        counts = self.node(ROOT.RooRealSumPdf, by_bin, overall, True)
        # A product of Poisson terms, which spares RooFit the integral over x.
        counts.setAttribute("BinnedLikelihood")
        counts.setAttribute("GenerateBinned")
        used = [theta.GetName() for theta in counts.getVariables()]
        constraints = [self.constraints[name] for name in used if name in self.constraints]
        return self.node(ROOT.RooProdPdf, [counts, *constraints])

    def finish(self) -> ROOT.RooWorkspace:
        region, pdfs, axes = self.node(ROOT.RooCategory), {}, []
        for i, channel in enumerate(self.workspace["channels"]):
            bins = self.config.channel_nbins[channel["name"]]
            axes.append(self.node(ROOT.RooRealVar, 0.0, float(bins)))
            axes[i].setBins(bins)
            region.defineType(f"region{i}", i)
            pdfs[f"region{i}"] = self.channel(channel, axes[i])
        pdf = self.node(ROOT.RooSimultaneous, pdfs, region)

        observables = ROOT.RooArgSet([*axes, region])
        data = ROOT.RooDataSet("data", "", observables, WeightVar="count")
        for i, channel in enumerate(self.workspace["channels"]):
            region.setIndex(i)
            for j, count in enumerate(self.workspace.observations[channel["name"]]):
                axes[i].setBin(j)
                data.add(observables, float(count))

        space = ROOT.RooWorkspace("space")
        space.Import(pdf, Silence=True)
        space.Import(data)
        [s] = self.parameters[self.config.poi_name]
        used = pdf.getParameters(data)
        nuisances = [x for x in used if not x.isConstant() and x.GetName() != s.GetName()]
        config = ROOT.RooStats.ModelConfig("ModelConfig", space)
        config.SetPdf(pdf.GetName())
        config.SetObservables(observables)
        config.SetParametersOfInterest(ROOT.RooArgSet(s))
        config.SetNuisanceParameters(ROOT.RooArgSet(nuisances))
        config.SetGlobalObservables(ROOT.RooArgSet([x for x in self.auxiliary if used.find(x)]))
        space.Import(config)
        return space

"""TLimit with shared error sources, run by shared.py in its own environment. See `timing.Peers`."""

import ROOT
from serving import serve

ROOT.TH1.AddDirectory(False)


def tlimit(yields: list, errors: list, toys: int) -> float:
    """`yields` is [signal, background, observed] by channel; `errors` [2, sources, channels]."""
    source, kept = ROOT.TLimitDataSource(), []
    for channel, contents in enumerate(zip(*yields, strict=True)):
        histograms = [ROOT.TH1D("", "", 1, 0, 1) for _ in contents]
        for histogram, content in zip(histograms, contents, strict=True):
            histogram.SetBinContent(1, content)
        vectors, names = [ROOT.TVectorD(len(rows)) for rows in errors], ROOT.TObjArray()
        for i in range(len(errors[0])):
            kept.append(ROOT.TObjString(f"source {i}"))
            names.AddLast(kept[-1])
            for vector, rows in zip(vectors, errors, strict=True):
                vector[i] = rows[i][channel]
        source.AddChannel(*histograms, *vectors, names)
        kept += [*histograms, *vectors, names]
    result = ROOT.TLimit.ComputeLimit(source, toys, False)
    return result.CLsb(True) / result.CLb(False)


serve(f"ROOT {ROOT.__version__}", lambda *given: lambda: tlimit(*given))

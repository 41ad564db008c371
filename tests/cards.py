"""Small datacards, and ROOT files for them."""

import hist
import numpy as np
import uproot


def counting(observed, columns, *block):
    """`observed` maps bins to counts. A column is "bin process rate", and `sig` is the signal."""
    bins, processes, rates = zip(*map(str.split, columns), strict=True)
    rows = {
        "bin": observed,
        "observation": map(str, observed.values()),
        "bin ": bins,
        "process": processes,
        "process ": ["0" if name == "sig" else "1" for name in processes],
        "rate": rates,
    }
    return "\n".join([*(" ".join([key, *words]) for key, words in rows.items()), *block, ""])


def write_histograms(path, histograms, errors):
    """With bins of unequal widths and with events in the flow bins, none of which may count."""
    with uproot.recreate(path) as file:
        for name, values in histograms.items():
            edges = [0, 1, 3, 10][: len(values) + 1]
            histogram = hist.Hist(hist.axis.Variable(edges), storage=hist.storage.Weight())
            variances = np.square(errors.get(name, np.zeros(len(values))))
            histogram[...] = np.stack([values, variances], axis=1)
            histogram.fill([-1, 20])
            file[name] = histogram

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


def point_of(model, values):
    """x = (s, θ) with these values by name, and the start values for the rest."""
    joint, index = model._joint(), model._index()
    x = np.concatenate([[joint.strength.start], joint.parameters.start])
    places = dict(zip([*index.names, *index.pois], [*index.theta + 1, *joint.pois], strict=True))
    x[[places[name] for name in values]] = list(values.values())
    return x


def rates_by_name(model, values):
    x = point_of(model, values)
    return np.asarray(model._joint().rates(x[0], x[1:]))

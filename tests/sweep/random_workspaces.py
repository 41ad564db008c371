"""Random pyhf workspaces. The features fix the model's shape, and the generator its numbers."""

import numpy as np

from tests.sweep.random_cards import PROCESSES, random_counts, random_yields


class _Draft:
    """A workspace that features add to. Each feature is a method."""

    def __init__(self, rng, sizes):
        self.rng, self.settings = rng, []
        self.rates, self.modifiers, self.observed = {}, {}, {}
        self.regions = [f"r{i}" for i in range(len(sizes))]
        yields = np.split(random_yields(rng, sum(sizes)), np.cumsum(sizes), axis=1)
        for name, rows in zip(self.regions, yields, strict=False):
            self.rates |= {(name, p): row for p, row in zip(PROCESSES, rows, strict=True)}
            self.observed[name] = random_counts(rng, rows[0], rows[1:].sum(axis=0))
            self.add((name, "sig"), "mu", "normfactor")

    def add(self, sample, name, kind, data=None):
        self.modifiers.setdefault(sample, []).append({"name": name, "type": kind, "data": data})

    def samples(self, *processes):
        return [sample for sample in self.rates if sample[1] in processes]

    def control(self, name, process, bins):
        rates = 10 ** self.rng.uniform(0.3, 2.3, bins)
        self.rates[name, process] = rates
        self.observed[name] = self.rng.poisson(rates * self.rng.uniform(0.5, 1.5, bins))

    def _normsys(self, name, samples, sign):
        for sample in samples:
            size = self.rng.choice([-1, 1, 1]) * self.rng.uniform(0.02, 0.3)
            hi, lo = np.exp([size, sign * size * self.rng.uniform(0.4, 1.6)]).tolist()
            self.add(sample, name, "normsys", {"hi": hi, "lo": lo})

    def normsys(self):
        self._normsys("jets", self.samples("sig", "top"), -1)
        self._normsys("theory", self.samples("fake"), -1)

    def one_sided(self):
        self._normsys("model", self.samples("top"), 1)

    def histosys(self):
        for name, processes in (("jets", ["top"]), ("energy", ["sig", "fake"])):
            for sample in self.samples(*processes):
                nominal = self.rates[sample]
                shift = abs(nominal) * self.rng.normal(
                    0, self.rng.choice([0.05, 0.2]), nominal.shape
                )
                back = shift * self.rng.uniform(0.6, 1.4, nominal.shape)
                data = {"hi_data": (nominal + shift).tolist(), "lo_data": (nominal - back).tolist()}
                self.add(sample, name, "histosys", data)

    def _errors(self, sample):
        nominal = self.rates[sample]
        return (abs(nominal) * self.rng.uniform(0.03, 0.5, nominal.shape)).tolist()

    def staterror(self):
        for sample in self.samples("top", "fake"):
            self.add(sample, f"staterror_{sample[0]}", "staterror", self._errors(sample))

    def shapesys(self):
        for sample in self.samples("fake"):
            self.add(sample, f"sideband_{sample[0]}", "shapesys", self._errors(sample))

    def lumi(self):
        for sample in self.samples("sig", "top"):
            self.add(sample, "lumi", "lumi")
        centre, sigma = self.rng.uniform(0.97, 1.03), self.rng.uniform(0.01, 0.1)
        reach = self.rng.choice([0.5, 5]) * sigma
        setting = {"auxdata": [centre], "sigmas": [sigma], "inits": [centre]}
        self.settings.append(
            {"name": "lumi", "bounds": [[centre - reach, centre + reach]]} | setting
        )

    def normfactor(self):
        self.control("cr", "top", 1)
        for sample in self.samples("top"):
            self.add(sample, "top_rate", "normfactor")

    def bounded(self):
        ends = [self.rng.uniform(0.6, 0.98), self.rng.uniform(1.02, 1.4)]
        self.settings.append({"name": "top_rate", "bounds": [ends]})

    def shapefactor(self):
        self.control("loose", "fake", len(self.observed["r0"]))
        for region in ("r0", "loose"):
            self.add((region, "fake"), "fake_shape", "shapefactor")

    def settings_of_constraints(self):
        self.settings += [
            {"name": "jets", "auxdata": [self.rng.normal(0, 0.5)], "bounds": [[-1.0, 1.5]]},
            {"name": "theory", "inits": [self.rng.normal(0, 0.5)], "fixed": True},
        ]

    def empty(self):
        """A bin that holds nothing, and one without one of its backgrounds."""
        for process in PROCESSES:
            self.rates["r0", process][-1] = 0
        self.rates["r0", "fake"][0] = self.observed["r0"][-1] = 0

    def negative(self):
        self.rates["r0", "fake"][1] = -self.rng.uniform(0.02, 0.3) * self.rates["r0", "top"][1]

    def workspace(self):
        channels = {name: [] for name in self.observed}
        for (name, process), rates in self.rates.items():
            modifiers = self.modifiers.get((name, process), [])
            channels[name].append({"name": process, "data": rates.tolist(), "modifiers": modifiers})
        return {
            "channels": [{"name": name, "samples": x} for name, x in channels.items()],
            "observations": [
                {"name": name, "data": n.tolist()} for name, n in self.observed.items()
            ],
            "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": self.settings}}],
            "version": "1.0.0",
        }


def random_workspace(rng, features, sizes):
    """A region with signal of each size in `sizes`."""
    draft = _Draft(rng, sizes)
    for feature in features.split():
        getattr(draft, feature)()
    return draft.workspace()

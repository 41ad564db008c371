"""Random datacards. The features fix the model's shape, and the generator draws its numbers."""

import numpy as np

from tests.sweep.card_likelihood import Card

PROCESSES = ("sig", "top", "fake")
IDS = {"other": -1, "sig": 0, "top": 1, "fake": 2}


def random_counts(rng, signal, background):
    """Mostly what the model expects. Some data are far from it, and some bins are empty."""
    strength = rng.choice([0, 0, 1, 3])
    tension = np.exp(rng.choice([0.05, 0.2, 0.6]) * rng.normal(size=len(background)))
    counts = rng.poisson(np.maximum(background * tension + strength * signal, 0))
    return np.where((background < 6) & (rng.random(len(counts)) < 0.25), 0, counts)


def random_yields(rng, bins):
    """[3, bins]: a signal near the sensitivity, and two backgrounds."""
    level = 10 ** rng.uniform(-0.2, 2.5)
    backgrounds = level * np.exp(rng.normal(-0.7, 0.7, (2, bins)))
    return np.vstack([np.sqrt(1 + level) * np.exp(rng.normal(-0.3, 0.8, bins)), backgrounds])


class _Draft:
    """A card that features add to. Each feature is a method."""

    def __init__(self, rng, bins, histograms):
        self.rng, self.block, self.variations = rng, [], {}
        self.rates, self.errors, self.observed = {}, {}, {}
        sizes = {f"h{i}": size for i, size in enumerate(histograms)}
        self.histogram_bins, self.counting_bins = list(sizes), [f"b{i}" for i in range(bins)]
        sizes |= dict.fromkeys(self.counting_bins, 1)
        yields = np.split(random_yields(rng, sum(sizes.values())), np.cumsum([*sizes.values()]), 1)
        for name, rows in zip(sizes, yields, strict=False):
            self.rates |= {(name, p): row for p, row in zip(PROCESSES, rows, strict=True)}
            self.observed[name] = random_counts(rng, rows[0], rows[1:].sum(axis=0))

    def line(self, name, kind, entries):
        self.block.append((f"{name} {kind}", entries))

    def say(self, text):
        self.block.append((text, None))

    def some(self, columns=None):
        """About half of the columns, and one at least."""
        columns = list(columns or self.rates)
        chosen = self.rng.random(len(columns)) < 0.5
        chosen[self.rng.integers(len(columns))] = True
        return [column for column, keep in zip(columns, chosen, strict=True) if keep]

    def kappa(self, most):
        return np.exp(self.rng.choice([-1, 1, 1]) * self.rng.uniform(0.02, most))

    def control(self, name, process, rate, count):
        self.rates[name, process], self.observed[name] = np.array([rate]), np.array([count])

    def second_signal(self):
        for name in self.counting_bins:
            self.rates[name, "other"] = self.rates[name, "sig"] * np.exp(self.rng.normal())
            self.observed[name] += self.rng.poisson(self.rates[name, "other"])

    def interfering(self):
        """A sample of the signal, the top background and their interference together."""
        for name in self.counting_bins:
            signal, top = self.rates[name, "sig"], self.rates[name, "top"]
            cosine = self.rng.uniform(-0.5, 0.3)
            self.rates[name, "other"] = signal + top + 2 * cosine * np.sqrt(signal * top)

    def lumi(self):
        self.line("lumi", "lnN", dict.fromkeys(self.rates, self.kappa(0.1)))
        self.line("fakes", "lnN", {(b, "fake"): self.kappa(0.3) for b in self.counting_bins})

    def lnN(self):
        for name in ("lumi", "jets"):
            self.line(name, "lnN", {column: self.kappa(0.3) for column in self.some()})

    def asymmetric(self):
        pairs = {column: (self.kappa(0.3), self.rng.uniform(0.4, 1.6)) for column in self.some()}
        self.line("scale", "lnN", {c: f"{k**-power}/{k}" for c, (k, power) in pairs.items()})

    def one_sided(self):
        pairs = {column: (self.kappa(0.2), self.rng.uniform(0.4, 1.6)) for column in self.some()}
        self.line("model", "lnN", {c: f"{k**power}/{k}" for c, (k, power) in pairs.items()})

    def tight(self):
        """So small an error that an excess takes it to its bound."""
        self.line("tight", "lnN", {("far", "top"): self.rng.uniform(1.01, 1.04)})
        self.control("far", "top", 2000.0, self.rng.poisson(2000 * self.rng.uniform(0.6, 1.5)))

    def lnU(self):
        for process in PROCESSES[1:]:
            columns = self.some(column for column in self.rates if column[1] == process)
            self.line(f"flat_{process}", "lnU", dict.fromkeys(columns, self.rng.uniform(1.1, 4)))

    def gmN(self):
        count, name = self.rng.choice([0, 1, 3, 20]), self.counting_bins[0]
        alpha = self.rates[name, "fake"][0] / max(count, 1)
        self.rates[name, "fake"] = np.array([alpha * count])
        self.line("sideband", f"gmN {count}", {(name, "fake"): alpha})

    def gmM(self):
        self.line("transfer", "gmM", dict.fromkeys(self.some(), self.rng.uniform(0.05, 0.4)))

    def free(self):
        rate = 10 ** self.rng.uniform(0, 2.5)
        self.control("cr", "top", rate, self.rng.poisson(rate * self.rng.uniform(0.5, 1.5)))
        self.say(f"top_rate rateParam * top 1 [0,{self.rng.choice([5, 20])}]")

    def bounded(self):
        low, high = self.rng.uniform(0.6, 0.98), self.rng.uniform(1.02, 1.4)
        self.say(f"fake_rate rateParam * fake 1 [{low},{high}]")

    def unbounded(self):
        rate = 10 ** self.rng.uniform(1.3, 3)
        self.control("wide", "fake", rate, self.rng.poisson(rate))
        self.say("fake_rate rateParam * fake 1")

    def idle(self):
        """A free factor that moves no yield."""
        self.say("unused extArg 1 [0,5]")
        self.say("nothing rateParam b0 top (1+0*@0) unused")

    def factor(self):
        self.say("efficiency rateParam * top 1 [0,3]")

    def param(self):
        below, above = self.rng.uniform(0.05, 0.2, 2)
        ends = self.rng.choice(["", "[0.9,1.15]", "[0,3]"])
        self.say(f"efficiency param 1 -{below}/+{above} {ends}")

    def abcd(self):
        """The fakes of the first bin come from three regions, of which two may be empty."""
        b, c = 10 ** self.rng.uniform(0, 1.7, 2)
        d = max(b * c / self.rates["b0", "fake"][0], 3)
        counts = self.rng.poisson([b, c, d]) * (self.rng.random(3) > [0.3, 0.15, 0])
        self.rates["b0", "fake"] = np.ones(1)
        self.say("a rateParam b0 fake (@0*@1/@2) b,c,d")
        for name, start, count in zip("bcd", (b, c, d), np.maximum(counts, [0, 0, 1]), strict=True):
            self.control(name.upper(), "fake", 1.0, count)
            self.say(f"{name} rateParam {name.upper()} fake {start} [0,{20 * start + 50}]")

    def root(self):
        """A background that goes as the square root of a control region's, which may be empty."""
        rate = 10 ** self.rng.uniform(0, 1.3)
        self.control("side", "fake", rate, self.rng.poisson(rate) * (self.rng.random() < 0.6))
        self.say("pairs rateParam side fake 1 [0,30]")
        self.say("singles rateParam b* fake sqrt(@0) pairs")

    def formula(self):
        self.say(f"slope param 0 {self.rng.uniform(0.3, 1)}")
        self.say("bent rateParam b* top exp(0.2*@0)*pow(1.1,@1) slope,lumi")

    def _morph(self, name, kind, scale=1.0):
        columns = self.some(column for column in self.rates if column[0] in self.histogram_bins)
        for column in columns:
            nominal, size = self.rates[column], self.rng.choice([0.05, 0.15, 0.3])
            shift = size * self.rng.normal(size=len(nominal))
            back = shift * self.rng.uniform(0.6, 1.4, len(nominal))
            for side, x in (("Up", shift), ("Down", -back)):
                self.variations[*column, name + side] = nominal + abs(nominal) * np.expm1(x)
        self.line(name, kind, dict.fromkeys(columns, scale))

    def shape(self):
        self._morph("energy", "shape")
        self._morph("width", "shape", self.rng.choice([0.5, 1.0]))

    def shapeN(self):
        self._morph("energy", "shapeN", self.rng.choice([0.5, 1.0]))

    def shapeU(self):
        self._morph("mix", "shapeU")

    def either(self):
        self._morph("tag", "shape?")
        self.block[-1][1][self.counting_bins[0], "top"] = self.kappa(0.2)

    def empty(self):
        """A bin that holds nothing, and one without one of its backgrounds."""
        for process in PROCESSES:
            self.rates["h0", process][-1] = 0
        self.rates["h0", "fake"][0] = self.observed["h0"][-1] = 0

    def negative(self):
        fake, top = self.rates["h0", "fake"], self.rates["h0", "top"]
        fake[1] = -self.rng.uniform(0.02, 0.2) * min(top[1], fake[0] + fake[2])

    def _simulated(self, mode, with_signal):
        """The first bin of each histogram has few simulated events, and the others many."""
        for name in self.histogram_bins:
            for process in PROCESSES:
                contents = self.rates[name, process]
                events = self.rng.uniform(30, 300, len(contents))
                events[0] = {"sig": 40, "top": self.rng.uniform(1.2, 4), "fake": 0.7}[process]
                self.errors[name, process] = abs(contents) / np.sqrt(events)
            self.say(f"{name} autoMCStats {100 if with_signal else 10} {with_signal} {mode}")

    def autoMCStats(self):
        self._simulated(mode=1, with_signal=0)

    def raw_autoMCStats(self):
        self._simulated(mode=2, with_signal=1)

    def card(self, file):
        histograms = {}
        for name in self.histogram_bins:
            histograms[f"{name}_data_obs"] = self.observed[name].astype(float), None
        for key, contents in (self.rates | self.variations).items():
            if key[0] in self.histogram_bins:
                histograms["_".join(key)] = contents, self.errors.get(key, 0 * contents)
        source = f"{file} $CHANNEL_$PROCESS $CHANNEL_$PROCESS_$SYSTEMATIC"
        rows = [
            ["shapes *", name, source if name in self.histogram_bins else "FAKE"]
            for name in (self.observed if histograms else ())
        ]
        rows += [
            ["bin", *self.observed],
            ["observation", *(counts.sum() for counts in self.observed.values())],
            ["bin", *(name for name, _ in self.rates)],
            ["process", *(process for _, process in self.rates)],
            ["process", *(IDS[process] for _, process in self.rates)],
            ["rate", *(rate.sum() for rate in self.rates.values())],
        ]
        for start, entries in self.block:
            rows.append([start, *(entries.get(c, "-") for c in (self.rates if entries else ()))])
        return Card("".join(" ".join(map(str, row)) + "\n" for row in rows), histograms)


def random_card(rng, name, features, bins=0, histograms=()):
    """`bins` counting bins, and a histogram of each size in `histograms`."""
    draft = _Draft(rng, bins, histograms)
    for feature in features.split():
        getattr(draft, feature)()
    return draft.card(f"{name}.root")

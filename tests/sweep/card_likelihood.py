"""Combine's rules, for the well-formed cards that the sweep writes."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from tests.sweep.likelihood import Parameter, Part, bin_names

FLOOR = 1e-9
UNIT = Parameter(0.0, -7.0, 7.0, "gaussian")
FLAT = Parameter(0.0, -1.0, 1.0)
FUNCTIONS = {"sqrt": np.sqrt, "pow": np.power, "exp": np.exp, "__builtins__": {}}


class Card(NamedTuple):
    """`histograms` maps "bin_process", and the same with "_nameUp", to contents and errors."""

    text: str
    histograms: dict[str, tuple[np.ndarray, np.ndarray]]


class Column(NamedTuple):
    label: str
    bin: str
    process: str
    is_signal: bool
    contents: np.ndarray
    errors: np.ndarray | None
    morphs: list


def smooth_sign(x):
    x = np.clip(x, -1, 1)
    return x * (15 + x * x * (3 * x * x - 10)) / 8


def blend(x, up, down, width):
    """Σ B(x; up, down, width) over the nuisances, from x [points, nuisances]."""
    return x / 2 @ (up - down) + x / 2 * smooth_sign(x / width) @ (up + down)


def _range(word):
    return tuple(map(float, word.strip("[]").split(",")))


class Joined:
    """Cards by their labels, joined as text before any name is looked up.

    A factor of `signals` with a value for each channel needs counting bins.
    """

    def __init__(self, cards, signals=None):
        self.signals = signals
        self.columns, self.observed, self.statistics = [], {}, {}
        self.parameters, self.params, self.formulas = {"s": Parameter(1.0)}, {}, {}
        self.logs, self.factors = [], []
        for label, card in cards.items():
            self._read(label, card)
        self.parameters |= self.params
        if signals:
            del self.parameters["s"]
            self.parameters |= {name: Parameter(*x) for name, x in signals.pois.items()}
        self.up, self.down = np.zeros((2, len(self.logs), len(self.columns)))
        for row, (_, column, up, down) in enumerate(self.logs):
            self.up[row, column], self.down[row, column] = up, down
        self.members = {
            key: [i for i, c in enumerate(self.columns) if (c.label, c.bin) == key]
            for key in self.observed
        }
        self.simulation = {key: list(self._simulation_errors(key)) for key in self.statistics}

    def part(self):
        channels = [x for key, n in self.observed.items() for x in bin_names("".join(key), len(n))]
        observed = np.concatenate(list(self.observed.values()))
        return Part(channels, observed, self.parameters, self.yields, {})

    def _read(self, label, card):
        lines = [line.split() for line in card.text.splitlines() if not line.startswith("shapes")]
        header, block = [words[1:] for words in lines[:6]], lines[6:]
        for name, count in zip(*header[:2], strict=True):
            data = card.histograms.get(f"{name}_data_obs", [[float(count)]])[0]
            self.observed[label, name] = np.array(data)
        first = len(self.columns)
        for name, process, number, rate in zip(*header[2:], strict=True):
            yields = card.histograms.get(f"{name}_{process}", (np.array([float(rate)]), None))
            self.columns.append(Column(label, name, process, int(number) <= 0, *yields, []))
        own = range(first, len(self.columns))
        for name, kind, *rest in block:
            if kind == "autoMCStats":
                self.statistics[label, name] = tuple(map(int, rest))
        for name, kind, *rest in block:
            if kind == "rateParam":
                self._free(name, *rest[2:])
                for i in own:
                    column = self.columns[i]
                    if fnmatchcase(column.bin, rest[0]) and fnmatchcase(column.process, rest[1]):
                        self.factors.append((name, i))
            elif kind == "extArg":
                self._free(name, *rest)
            elif kind == "param":
                self._param(name, *rest)
            elif kind != "autoMCStats":
                count = int(rest.pop(0)) if kind == "gmN" else None
                for i, entry in zip(own, rest, strict=True):
                    if entry != "-":
                        self._effect(name, kind, count, i, entry, card.histograms)

    def _free(self, name, value, last=None):
        if "@" in value:
            names = last.split(",")
            code = compile(re.sub(r"@(\d+)", r"x[\1]", value), name, "eval")
            self.formulas[name] = code, names
        else:
            ends = _range(last) if last else ()
            self.parameters.setdefault(name, Parameter(float(value), *ends))

    def _param(self, name, mean, sigma, ends=None):
        mean, widths = float(mean), [abs(float(x)) for x in sigma.split("/")]
        below, above = widths[0], widths[-1]
        ends = _range(ends) if ends else (mean - 4 * below, mean + 4 * above)
        self.params[name] = Parameter(mean, *ends, "gaussian", mean, above, below)

    def _effect(self, name, kind, count, i, entry, histograms):
        column = self.columns[i]
        varied = f"{column.bin}_{column.process}_{name}"
        if kind in ("lnN", "lnU") or (kind == "shape?" and varied + "Up" not in histograms):
            logs = np.log([float(x) for x in entry.split("/")])
            self.logs.append((name, i, logs[-1], logs[0] if len(logs) == 2 else -logs[0]))
            parameter = FLAT if kind == "lnU" else UNIT
        elif kind == "gmN":
            self.columns[i] = column._replace(contents=np.array([float(entry)]))
            self.factors.append((name, i))
            parameter = Parameter(count, 0.0, np.inf, "poisson", count)
        elif kind == "gmM":
            self.factors.append((name, i))
            error = float(entry)
            ends = max(0.01, 1 - 5 * error), 1 + 5 * error
            parameter = Parameter(1.0, *ends, "poisson", error**-2 - 1, error**2)
        else:
            up, down = (histograms[varied + side][0] for side in ("Up", "Down"))
            self._morph(name, i, float(entry), up, down, kind == "shapeN")
            parameter = {"shape": UNIT._replace(lower=-4.0, upper=4.0), "shapeU": FLAT}.get(
                kind, UNIT
            )
        self.parameters.setdefault(name, parameter)

    def _morph(self, name, i, scale, up, down, logarithmic):
        column = self.columns[i]
        nominal = column.contents
        if self.statistics.get((column.label, column.bin), (0, 0, 1))[2] == 1:
            ratios = np.array([up.sum(), down.sum()]) / nominal.sum()
            if (abs(ratios - 1) >= 1e-3).any():
                self.logs.append((name, i, *scale * np.log(ratios)))
            up, down = up / ratios[0], down / ratios[1]
        if logarithmic:
            with np.errstate(all="ignore"):
                up, down = (
                    np.where((x > 0) & (nominal > 0), np.log(x / nominal), 0) for x in (up, down)
                )
        else:
            up, down = up - nominal, down - nominal
        column.morphs.append((name, scale, up, down, logarithmic))

    def _simulation_errors(self, key):
        """Each parameter's name, its bin, its column or None if pooled, and whether it scales."""
        (label, name), members = key, self.members[key]
        threshold, with_signal, _ = self.statistics[key]
        start = self._norms({name: np.array([p.start]) for name, p in self.parameters.items()})[0]
        counted = [i for i in members if with_signal or not self.columns[i].is_signal]
        for j in range(len(self.observed[key])):
            y = {i: max(self.columns[i].contents[j], FLOOR) for i in members}
            e = {i: self.columns[i].errors[j] for i in members}
            variance = sum((start[i] * e[i]) ** 2 for i in counted)
            if variance == 0:
                continue
            stem = f"{label}prop_bin{name}_bin{j}"
            if round(sum(start[i] * y[i] for i in counted) ** 2 / variance) > threshold:
                self.parameters[stem] = UNIT
                yield stem, j, None, False
                continue
            for i in (i for i in members if e[i] > 0):
                own, events = f"{stem}_{self.columns[i].process}", round((y[i] / e[i]) ** 2)
                few = y[i] >= 0.999 * e[i] and events <= threshold
                self.parameters[own] = (
                    Parameter(1.0, 0.0, np.inf, "poisson", events, 1 / events) if few else UNIT
                )
                yield own, j, i, few

    def _value(self, name, values):
        if name not in self.formulas:
            return values[name]
        code, names = self.formulas[name]
        return eval(code, FUNCTIONS, {"x": [self._value(name, values) for name in names]})

    def _norms(self, values):
        """[points, columns]: all that multiplies a column."""
        shape = len(self.logs), len(next(iter(values.values())))
        theta = np.reshape([values[line[0]] for line in self.logs], shape).T
        norms = np.exp(blend(theta, self.up, self.down, 0.5))
        for name, i in self.factors:
            norms[:, i] *= self._value(name, values)
        if not self.signals:
            return norms * np.where([c.is_signal for c in self.columns], values["s"][:, None], 1)
        pois = {name: values[name][:, None] for name in self.signals.pois}
        for process, factor in self.signals.factors.items():
            own = [i for i, column in enumerate(self.columns) if column.process == process]
            norms[:, own] *= factor(**pois) if callable(factor) else eval(factor, FUNCTIONS, pois)
        return norms

    def _template(self, column, values, renormalised):
        contents, total = column.contents[None], column.contents.sum()
        if column.errors is None:
            return contents
        if column.morphs:
            names, scales, up, down, logarithmic = zip(*column.morphs, strict=True)
            x = np.transpose([values[name] for name in names]) * scales
            shift = blend(x, np.array(up), np.array(down), min(1, *scales))
            contents = contents * np.exp(shift) if logarithmic[0] else contents + shift
        if not renormalised:
            return np.maximum(contents, FLOOR)
        contents = np.maximum(contents, FLOOR * total)
        return total * contents / contents.sum(axis=1, keepdims=True)

    def yields(self, values):
        norms, bins = self._norms(values), []
        for key, members in self.members.items():
            plain = key not in self.statistics
            own = {
                i: norms[:, i, None] * self._template(self.columns[i], values, plain)
                for i in members
            }
            total = sum(own.values())
            if not plain:
                errors = np.array([self.columns[i].errors for i in members])
                pooled = np.sqrt(norms[:, members] ** 2 @ errors**2)
            for name, j, i, scales in self.simulation.get(key, ()):
                if i is None:
                    total[:, j] += values[name] * pooled[:, j]
                elif scales:
                    total[:, j] += (values[name] - 1) * own[i][:, j]
                else:
                    total[:, j] += values[name] * norms[:, i] * self.columns[i].errors[j]
            bins.append(total)
        return np.concatenate(bins, axis=1)

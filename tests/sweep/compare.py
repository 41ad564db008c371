"""gpjax's answers for one seed, set against the oracle's."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import gpjax
from tests.sweep.cases import Case
from tests.sweep.likelihood import expected_log_cls, log_cls
from tests.sweep.workspace_likelihood import pyhf_nll

WRONG, FAILED, REFUSED = "wrong with status OK", "failed", "refused"
# A failure of `postfit` that is the right answer.
FLAT = "without a unique fit"
SIGMAS = (-2, -1, 0, 1, 2)
# On -2 log L, and on log CLs. The second is about 0.1% of a limit.
NLL_TOLERANCE, CLS_TOLERANCE = 1e-3, 5e-3
# A rise in -2 log L that is as good as infinite.
FAR = 200


class Finding(NamedTuple):
    verdict: str
    cause: str
    detail: str


def _gist(message):
    """A message without its names and numbers, so that like causes are counted together."""
    return re.sub(r"'[^']*'(, '[^']*')*|\S*[/\d]\S*", "…", str(message))[:150]


class Answers:
    """What gpjax says. `results` has the calls that succeeded, and `findings` the others."""

    def __init__(self, case, folder, rng):
        self.results, self.findings, self.case = {}, [], case
        self.ask("open", case.open, folder)
        if "open" not in self.results:
            return
        self.model, self.observed = given = self.results.pop("open")
        options = {"method": gpjax.Asymptotic()} | (
            {"parameter": case.tested} if case.signals else {}
        )
        self.ask("postfit", gpjax.postfit, *given)
        if case.oracle.degrees_of_freedom() > 0:
            self.ask("goodness_of_fit", gpjax.goodness_of_fit, *given)
        self.ask("upper_limit", gpjax.upper_limit, *given, **options)
        self.ask("expected_limit", gpjax.expected_limit, given[0], observed=given[1], **options)
        self.ask("significance", gpjax.significance, *given, **options)
        self.scans = self._scans(case.oracle, rng)
        for call, (name, values) in self.scans.items():
            self.ask(call, gpjax.likelihood_scan, *given, values, parameter=name)
        self.points = self._points(case.oracle, rng)
        self.ask("nll", self._nll, *given)
        if len(case.sources) == 1 and not (
            case.signals or case.select or case.mask or case.frozen or case.ranges
        ):
            name = "written.json" if case.plain_workspace else "written.txt"
            self.ask("written", self._nll_once_written, folder / name)

    def _scans(self, oracle, rng):
        """The tested parameter to either side of its best fit, and one other anywhere."""
        best, reach, name = (
            self.results.get("postfit"),
            self.results.get("expected_limit"),
            self.case.tested,
        )
        centre = float(best.value[best.names.index(name)]) if best else 0.0
        width = float(reach.value[2]) / 2 if reach else 1.0
        scans = {"likelihood_scan": (name, centre + width * rng.uniform([-1.5, 0.3], [-0.2, 2.5]))}
        if oracle.nuisances:
            name = str(rng.choice(oracle.nuisances))
            values = [oracle.random_point(rng)[oracle.names.index(name)] for _ in range(2)]
            scans["likelihood_scan of a nuisance"] = name, np.array(values)
        return scans

    def _points(self, oracle, rng):
        """Some at which no yield is negative, and at which what gpjax leaves out is at its peak."""
        names = {p.name for p in (*self.model.pois, *self.model.parameters)}
        drawn = [zip(oracle.names, oracle.random_point(rng), strict=True) for _ in range(4)]
        points = [{name: x for name, x in point if name in names} for point in drawn]
        return [x for x in points if (oracle.linearised(oracle.point(x))[0] >= 0).all()]

    def _nll(self, model, observed):
        likelihood = gpjax.Likelihood(model)
        return np.array([likelihood.nll(point, observed) for point in self.points])

    def _nll_once_written(self, path):
        gpjax.write(path, self.model, self.observed)
        return self._nll(*gpjax.read(path))

    def ask(self, call, function, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = function(*arguments, **options)
            except ValueError as error:
                self.findings.append(Finding(REFUSED, f"{call}: {_gist(error)}", str(error)))
                return
        status = gpjax.Status(int(np.max(getattr(result, "status", 0))))
        if status == gpjax.Status.OK and not (hasattr(result, "shape") and np.isnan(result).any()):
            self.results[call] = result
            return
        said = [str(w.message) for w in caught if issubclass(w.category, RuntimeWarning)]
        why = next((text for text in said if status.name in text), said[-1] if said else "silent")
        self.findings.append(Finding(FAILED, f"{call}: {_gist(why)}", why))

    def held_at(self, s):
        """gpjax's fit at this s, if it has one."""
        with warnings.catch_warnings(action="ignore"):
            if self.case.signals:
                fit = gpjax.postfit(self.model.freeze({self.case.tested: s}), self.observed)
            else:
                fit = gpjax.postfit(self.model, self.observed, s=s)
        return None if fit.status else fit


class Judge:
    """The oracle's verdicts. A `thorough` one tries many more starts, and for longer."""

    def __init__(self, oracle, answers, rng, thorough):
        self.oracle, self.answers, self.rng, self.thorough = oracle, answers, rng, thorough
        self.findings, self.tested = [], answers.case.tested
        self.s = oracle.names.index(self.tested)
        fit = answers.results.get("postfit")
        self.known = [oracle.point({})] + ([self.point(fit)] if fit else [])
        self.best = self.physical = self.fit({}, self.known, random=2)
        self.null = self.fit({self.tested: (0, 0)}, [self.known[0], self.best.x], random=1)
        if self.best.x[self.s] < 0 or thorough:
            self.physical = self.fit({self.tested: (0, np.inf)}, [self.null.x, *self.known])
        self.asimov = oracle.asimov(self.null.x)

    def point(self, fit):
        return self.oracle.point(dict(zip(fit.names, np.asarray(fit.value), strict=True)))

    def fit(self, ranges, starts, data=None, random=0):
        if self.thorough:
            starts, random = [*starts, *self.known], 10
            low, high = ranges.get(self.tested, (0, 1))
            allowed = self.oracle.table.lower[self.s] <= low <= self.oracle.table.upper[self.s]
            if low == high and allowed and (hint := self.answers.held_at(low)):
                starts.append(self.point(hint))
        starts = [*starts, *(self.oracle.random_point(self.rng) for _ in range(random))]
        return self.oracle.fit(data or self.oracle.observed, ranges, starts, 1 + 4 * self.thorough)

    def expect(self, cause, found, right, tolerance, where=""):
        found, right = np.asarray(found, float), np.asarray(right, float)
        if not np.allclose(found, right, rtol=1e-5, atol=tolerance):
            detail = f"{where}gpjax has {found.round(6)}, and the oracle {right.round(6)}"
            self.findings.append(Finding(WRONG, cause, detail))

    def verdicts(self, call):
        self.findings, result = [], self.answers.results[call]
        if call.startswith("likelihood_scan"):
            self.likelihood_scan(call, result)
        else:
            getattr(self, call)(result)
        return self.findings

    def nll(self, found):
        """Up to a constant. A workspace that is not edited is also left to pyhf alone."""
        points = [self.oracle.point(values) for values in self.answers.points]
        right = {"the oracle": np.array([self.oracle.nll(x) for x in points])}
        if workspace := self.answers.case.plain_workspace:
            named = [dict(zip(self.oracle.names, x, strict=True)) for x in points]
            right["pyhf"] = pyhf_nll(workspace, named)
        for peer, values in right.items():
            self.expect(f"nll: not that of {peer}", np.diff(found), np.diff(values), 1e-5)

    def written(self, found):
        """In its own format, and read again."""
        right = self.answers.results["nll"]
        self.expect("written: another nll", np.diff(found), np.diff(right), 1e-6)

    def postfit(self, fit):
        oracle, x = self.oracle, self.point(fit)
        inside = np.clip(x, oracle.table.lower, oracle.table.upper)
        self.expect("postfit: a value is out of bounds", x, inside, 1e-9)
        yields = dict(zip(oracle.channels, oracle.all_yields(x[None])[0], strict=True))
        right = np.maximum([yields[name] for name in self.answers.model.names], 0)
        self.expect("postfit: the yields", np.maximum(np.asarray(fit.total), 0), right, 1e-5)
        self.expect("postfit: not the minimum", 2 * oracle.nll(x), 2 * self.best.nll, NLL_TOLERANCE)

    def goodness_of_fit(self, test):
        dof = self.oracle.degrees_of_freedom()
        self.expect("goodness_of_fit: statistic", test.statistic, 2 * self.best.nll, NLL_TOLERANCE)
        self.expect("goodness_of_fit: dof", test.dof, dof, 0)
        right = stats.chi2.sf(float(test.statistic), int(test.dof))
        self.expect("goodness_of_fit: p", test.p, right, 1e-9)

    def likelihood_scan(self, call, rises):
        name, values = self.answers.scans[call]
        for value, rise in zip(values, np.asarray(rises), strict=True):
            right = 2 * (self.fit({name: (value, value)}, [self.best.x]).nll - self.best.nll)
            where = f"at {name} = {value:.8g} "
            self.expect(call, min(rise, FAR), min(right, FAR), NLL_TOLERANCE, where)

    def significance(self, result):
        q0 = 2 * (self.null.nll - self.physical.nll)
        self.expect("significance: z²", min(float(result.z) ** 2, FAR), min(q0, FAR), NLL_TOLERANCE)

    def asimov_q(self, s):
        return 2 * self.fit({self.tested: (s, s)}, [self.null.x], self.asimov).nll

    def upper_limit(self, limit):
        s = float(limit.value)
        q = 2 * (self.fit({self.tested: (s, s)}, [self.physical.x]).nll - self.physical.nll)
        found = log_cls(q if s > self.physical.x[self.s] else 0, self.asimov_q(s))
        self.expect("upper_limit: log CLs", np.log(0.05), found, CLS_TOLERANCE, f"at {s:.8g} ")

    def expected_limit(self, band):
        """The median, and one of the other edges."""
        for edge in range(5) if self.thorough else (2, self.rng.choice([0, 1, 3, 4])):
            s = float(band.value[edge])
            found = expected_log_cls(SIGMAS[edge], self.asimov_q(s))
            where = f"at {s:.8g}, for {SIGMAS[edge]}σ, "
            self.expect("expected_limit: log CLs", np.log(0.05), found, CLS_TOLERANCE, where)


def compare(seed, folder):
    """All that is amiss with this seed. A disagreement counts once the oracle has tried hard."""
    case, rng = Case.of(seed), np.random.default_rng([seed, 1])
    answers = Answers(case, folder, rng)
    if not answers.results:
        return answers.findings
    judge, findings = Judge(case.oracle, answers, rng, thorough=False), answers.findings
    if "postfit" not in answers.results and case.oracle.is_flat_at(judge.best.x):
        findings[0] = findings[0]._replace(verdict=FLAT)
    if any(map(judge.verdicts, answers.results)):
        judge = Judge(case.oracle, answers, rng, thorough=True)
        findings += [finding for call in answers.results for finding in judge.verdicts(call)]
    return findings

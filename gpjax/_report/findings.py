"""What in the evidence deserves a reviewer's look."""

import math
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis.choice import low_count_note
from gpjax._analysis.text import percent
from gpjax._analysis.words import goodness_in_words
from gpjax._api.fit_results import largest_first, plus_minus
from gpjax._report.evidence import Evidence, ToyCheck
from gpjax._report.log import Log
from gpjax._report.variations import Suspect, Suspects

# Looser thresholds would list something in every healthy fit of a hundred parameters.
_LARGE_PULL, _STRONG_CONSTRAINT, _POOR_FIT = 2.0, 0.5, 0.05
# Toys contradict the formulae past so many of their errors, and cast doubt on them past so many.
_CONTRADICTS, _DOUBTS = 3.0, 2.0
# A CLs that is off by this fraction moves a limit by about 2%, however many toys have measured it.
_HARMLESS = 0.1


class Finding(NamedTuple):
    title: str
    meaning: str
    items: list[tuple[str, str]]  # a name from the files, or "", and what was found


class Review(NamedTuple):
    findings: list[Finding]
    passed: list[str]  # the checks that were made, and found nothing


def review(found: Evidence, log: Log) -> Review:
    """The gravest first."""
    failures = [("", str(x)) for x in log.failures]
    checks = [
        (Finding("Parts that failed", "", failures), None),
        *_formulae(found),
        *_goodness(found),
        *_parameters(found),
        *_variations(found),
        (_warnings("Warnings from reading", log.from_reading), "reading gave no warning"),
        (_warnings("Warnings from computing", log.from_computing), None),
    ]
    return Review(
        [finding for finding, _ in checks if finding.items],
        [passed for finding, passed in checks if passed and not finding.items],
    )


def verdict(check: ToyCheck, cl: float) -> tuple[bool, str]:
    """Whether the formulae hold, and a sentence or two that say so."""
    excess = check.cls - (1 - cl)
    # A count that falls low by chance also has a small error of its own, which would mislead.
    error = max(check.error, (1 - cl) / math.sqrt(check.in_tail))
    if abs(excess) <= _DOUBTS * error:
        return True, "The formulae hold here, within the error of the toys."
    if abs(excess) <= _HARMLESS * (1 - cl):
        return True, f"The formulae hold here, to within {percent(_HARMLESS)} of CLs."
    how = "excludes more than toys would" if excess > 0 else "is weaker than toys would give"
    if abs(excess) <= _CONTRADICTS * error:
        return (
            False,
            f"The formulae may not hold here: their limit perhaps {how}. More toys would tell.",
        )
    return False, f"The formulae do not hold here: their limit {how}."


Check = tuple[Finding, str | None]  # with what to say if the finding has no item


def _formulae(found: Evidence) -> list[Check]:
    """Only a limit from the formulae depends on them. Toys know better than a rule of thumb."""
    if not isinstance(found.method, gpjax.Asymptotic):
        return []
    if isinstance(check := found.toy_check, ToyCheck):
        holds, words = verdict(check, found.cl)
        numbers = f"At that limit toys give CLs = {plus_minus(check.cls, check.error)}"
        items = [] if holds else [("", f"{words} {numbers}, and not {1 - found.cl:.10g}.")]
        return [(Finding("The asymptotic formulae", "", items), "toys agree with the formulae")]
    note = low_count_note(found.method, found.model, found.median, found.flags)
    return [(Finding("Few events", "", [("", f"T{note[1:]}")] if note else []), None)]


def _goodness(found: Evidence) -> list[Check]:
    test = found.goodness
    if not isinstance(test, gpjax.GoodnessOfFit) or test.dof < 1:
        return []
    fit = found.fit if isinstance(found.fit, gpjax.PostFit) else None
    items = (
        [("", goodness_in_words(test, fit, found.fitted[0]))] if float(test.p) < _POOR_FIT else []
    )
    meaning = "The model describes the data badly, and a limit depends on the model."
    return [(Finding("A poor fit", meaning, items), f"the fit's p-value is over {_POOR_FIT}")]


def _parameters(found: Evidence) -> list[Check]:
    fit, parameters = found.fit, (*found.model.pois, *found.model.parameters)
    if not isinstance(fit, gpjax.PostFit):
        return []
    value, sigma, pull, at_bound = map(np.asarray, (fit.value, fit.sigma, fit.pull, fit.at_bound))
    width = np.array([np.nan if p.frozen else p.sigma or np.nan for p in parameters])
    pull, share = np.where(np.isnan(width), np.nan, pull), np.where(at_bound, np.nan, sigma / width)

    def emptied(i: int) -> bool:
        return value[i] not in (parameters[i].lower, parameters[i].upper) and i < len(
            found.model.pois
        )

    bounded = Finding(
        "Parameters at a bound",
        "The fit would go further if it could. These have no error, and no impact is given.",
        [
            (fit.names[i], f"at {value[i]:z.4g}" + ", where a yield reaches zero" * emptied(int(i)))
            for i in np.flatnonzero(at_bound)
        ],
    )
    pulled = Finding(
        "Large pulls",
        f"The data move these by over {_LARGE_PULL:g} times the width of their constraint.",
        [
            (fit.names[i], f"{pull[i]:+.2f}")
            for i in largest_first(pull)
            if abs(pull[i]) > _LARGE_PULL
        ],
    )
    constrained = Finding(
        "Strong constraints",
        f"The fit leaves these under {percent(_STRONG_CONSTRAINT)} of their uncertainty. Check that"
        " the data can measure them so well.",
        [
            (fit.names[i], f"{100 * share[i]:.2g}%")
            for i in np.argsort(share, kind="stable")
            if share[i] < _STRONG_CONSTRAINT
        ],
    )
    checks: list[Check] = [(bounded, "nothing is at a bound")]
    if np.isfinite(width).any():
        checks += [] if found.observed is None else [(pulled, f"no pull is over {_LARGE_PULL:g}")]
        checks += [(constrained, "no parameter is strongly constrained")]
    return checks


def _variations(found: Evidence) -> list[Check]:
    if not isinstance(found.suspects, Suspects) or found.model.prior is not None:
        return []
    finding = Finding(
        "One-sided variations",
        "Up and down move a yield the same way, or only one of them moves it. The likelihood may"
        " then have two minima. Each is shown where it matters most.",
        [
            (x.name, f"takes {x.process} in {x.channel} from {_yields(x)}")
            for x in found.suspects.one_sided
        ],
    )
    noisy = Finding(
        "Variations that may be noise",
        "In every bin these are smaller than the simulation's statistical error, and their sign"
        " flips from bin to bin. A fit can constrain such noise; consider smoothing it.",
        [(x.name, f"on {x.process} in {x.region}") for x in found.suspects.noisy],
    )
    return [(finding, "no variation is one-sided"), (noisy, None)]


def _yields(found: Suspect) -> str:
    """To a hundredth of the larger shift."""
    shift = max(abs(found.up - found.nominal), abs(found.down - found.nominal))
    places = max(2 - math.floor(math.log10(shift)), 0)
    nominal, up, down = (f"{x:z.{places}f}" for x in (found.nominal, found.up, found.down))
    same = "; the two are identical there" * np.allclose(
        found.templates[1], found.templates[2], 1e-9, 0
    )
    return f"{nominal} to {up} (up) and {down} (down){same}"


def _warnings(title: str, messages: list[str]) -> Finding:
    return Finding(title, "", [("", message) for message in dict.fromkeys(messages)])

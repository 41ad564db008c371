"""A report's page: its sections, tables and captions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, facts, words
from gpjax._analysis.breakdown import rows_of
from gpjax._analysis.fitting import Measured
from gpjax._analysis.text import counted, percent
from gpjax._analysis.words import channel_rows, goodness_in_words, parameter_rows
from gpjax._api.fit_results import largest_first, plus_minus
from gpjax._report.drawing import CORRELATION_ROWS, ROWS, Drawings
from gpjax._report.evidence import Evidence, ToyCheck
from gpjax._report.findings import Finding, Review, verdict
from gpjax._report.log import Failure
from gpjax._report.markup import Content, Markup, join, table, tag
from gpjax._report.processes import RegionYields

# Longer lists and tables are folded away, or they would bury the figures.
_MOST_NAMED, _MOST_ROWS, _MOST_BARS, _MOST_CARDS = 6, 12, 12, 6
# The browser is told to fetch and to run nothing.
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy"'
    " content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)
_CLS = join("CL", tag("sub", "s"))
_REFITTED = "Every other parameter is refitted at each point."
_HOW = {
    "exact": "Its distribution is summed over the outcomes, which is what infinitely many toys"
    " would give. A ± on a limit is its numerical error.",
    "sampled": "Its distribution is summed over a sample of outcomes and of the nuisances. A ± on a"
    " limit is its numerical error.",
    "saddlepoint": "Its distribution is taken from the saddlepoint approximation.",
    "toys": "Its distribution is counted in toys. A ± on a limit is their statistical error.",
    "asymptotic": "Its distribution is taken from the asymptotic formulae of Cowan, Cranmer, Gross"
    " and Vitells (arXiv:1007.1727).",
}
_STATISTIC = {
    "marginal": "the marginal likelihood ratio, in which the uncertainties are integrated out",
    "nominal": "the likelihood ratio at the nominal nuisances",
    "profile": "the profile likelihood ratio, as at the LHC",
}


class Provenance(NamedTuple):
    """The arguments of `report` that say where the model came from."""

    title: str | None
    inputs: Sequence[tuple[str, str]]
    command: str | None


def render(found: Evidence, drawn: Drawings, review: Review, origin: Provenance) -> str:
    results = {"limit": ("The limit", _limit(found, drawn, origin))}
    if found.measured:
        measurement = {"measurement": ("The best fit", _measurements(found, drawn))}
        results = measurement | results if found.has_excess else results | measurement
    sections = {
        **results,
        "look": ("What deserves a look", _review(review, drawn)),
        "yields": ("Data and fitted yields", _yields(found, drawn)),
        "parameters": ("Pulls, impacts and correlations", _parameters(found, drawn)),
        "formulae": ("Do the asymptotic formulae hold?", _toy_check(found)),
    }
    names = origin.title or f"A model of {counted(len(found.model.signal), 'channel')}"
    kind = "Limit report" if found.method else "Fit" if found.has_signal else "Background-only fit"
    kind = "Measurement" if found.has_excess else kind
    header = tag(
        "header",
        tag("p.kind", kind, ", blind" * found.blind),
        tag("h1", names),
        tag("div.summary", _summary(found)),
        tag("nav", (tag("a", title, href=f"#{key}") for key, (title, _) in sections.items())),
    )
    main = (
        tag("section", tag("h2", title), body, id=key) for key, (title, body) in sections.items()
    )
    footer = tag("footer", f"Made by gpjax {gpjax.__version__}.")
    css = Markup(resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{kind}: {names}"), tag("style", css))
    body = tag("body", header, tag("main", main), footer)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _kind(method: choice.Method, model: gpjax.Model) -> str:
    return "toys" if isinstance(method, gpjax.Toys) else words.method_alone(method, model)


def _summary(found: Evidence) -> Iterator[Content]:
    def card(label: Content, value: Content, detail: Content) -> Markup:
        return tag("div", tag("span.label", label), tag("strong", value), tag("span", detail))

    limits, measurement, scale = list[Markup](), list[Markup](), found.scale or 1.0
    unit = f" {found.unit}" if found.unit else None
    if found.method is not None:
        level = f"{percent(found.cl)} CL, {_kind(found.method, found.model)}"
        if not found.blind:
            on = None if found.scale else (" on ", _symbol(found.name))
            limits.append(
                card(("Observed limit", on), (_number(scale * found.quoted), unit), level)
            )
        if isinstance(found.band, gpjax.ExpectedLimit):
            _, low, median, high, _ = map(_number, scale * np.asarray(found.band.value))
            detail = level if found.blind else ("±1σ: ", low, " to ", high)
            limits.append(card("Expected limit", (median, unit), detail))
    for one in () if found.observed is None else found.measured[:_MOST_CARDS]:
        ends = "±1σ: ", _pieces(one)
        measurement.append(card(("Best-fit ", _symbol(one.name)), _number(one.best), ends))
    seen, expected = map(_sigmas, (found.significance, found.expected_significance))
    if seen:
        measurement.append(card("Significance", seen, expected and (expected, " expected")))
    elif expected:
        at = "at ", _symbol(found.name), " = 1"
        measurement.append(card("Expected significance", expected, at))
    yield measurement + limits if found.has_excess else limits + measurement
    if isinstance(test := found.goodness, gpjax.GoodnessOfFit) and test.dof > 0:
        p = tag("i", "p"), " = ", _number(float(test.p), 2)
        yield card("Goodness of fit", p, f"{counted(int(test.dof), 'degree')} of freedom")


def _limit(found: Evidence, drawn: Drawings, origin: Provenance) -> Iterator[Content]:
    if (method := found.method) is None:
        yield tag("p", _why_no_limit(found))
    else:
        lines = [] if found.blind else [("observed", "failed")]
        if isinstance(found.limit, gpjax.Limit):
            lines = [("observed", words.entries(found.limit)[0])]
        if isinstance(found.band, gpjax.ExpectedLimit):
            labels = (f"expected {k}" for k in ("−2σ", "−1σ", "median", "+1σ", "+2σ"))
            lines += zip(labels, words.entries(found.band), strict=True)
        rows: list[Sequence[Content]] = [
            (f"{percent(found.cl)} CL", ("upper limit on ", _symbol(found.name))),
            *lines,
        ]
        if found.scale is not None and isinstance(found.band, gpjax.ExpectedLimit):
            limits = [*[found.quoted] * (not found.blind), *np.asarray(found.band.value)]
            column = [found.unit or "scaled", *(_number(found.scale * x, 4) for x in limits)]
            rows = [(*row, cell) for row, cell in zip(rows, column, strict=True)]
        about = tag(
            "p",
            ("These are ", _CLS, f" limits ({words.method_and_prior(method, found.model)}). "),
            found.name == "s"
            and (_symbol(found.name), " multiplies the signal of the inputs. ")
            or None,
            f"The statistic is {_STATISTIC[method.statistic]}. {_HOW[_kind(method, found.model)]}",
            found.choice
            and found.choice.reason
            and f" This method was chosen as {found.choice.reason}.",
            " The analysis is blind." * found.blind,
            " The band is about the background that the channels which are not hidden predict."
            * (found.blind and found.observed is not None and method.statistic == "profile"),
        )
        failures = map(_failure, (found.limit, found.band))
        caption = (
            _CLS,
            " against ",
            _symbol(found.name),
            f". The limit is where it falls to {1 - found.cl:.10g}.",
        )
        yield tag(
            "div.columns",
            tag("div", table(rows), failures, about),
            _figure(drawn.cls or found.curves, caption),
        )
    yield tag("h3", "Inputs")
    yield tag("dl", ((tag("dt", label), tag("dd", text)) for label, text in _inputs(found, origin)))
    if found.model.prior is not None:
        heading, *cells = channel_rows(found.model, found.observed)
        heading = [
            name.replace("background_sigma", "±").replace("_sigma", " ±") for name in heading
        ]
        yield _folded("The channels, as they were read", [heading, *cells])


def _why_no_limit(found: Evidence) -> Content:
    if not facts.has_signal(found.model):
        return (
            "The model has no signal, so there is no limit, and the fit below is of the background"
            " alone. For a limit, give these files together with those of a signal region."
        )
    if not (names := facts.floating_pois(found.model)):
        return "Every parameter of interest is frozen, so there is no limit."
    option = tag("code", "--parameter" if found.flags else "parameter=")
    return "For a limit and impacts, choose one of ", _listed(names), " with ", option, "."


def _measurements(found: Evidence, drawn: Drawings) -> Iterator[Content]:
    if found.observed is None:
        yield tag("p", "These are fits to the nominal background, and show the errors to expect.")
    rows: list[list[Content]] = [["parameter", "best fit", "where −2Δ log L is under 1"]]
    rows += [[_symbol(x.name), _number(x.best, 4), _pieces(x, 4)] for x in found.measured]
    tables = [table(rows)]
    if len(found.measured) > 1 and isinstance(found.fit, gpjax.PostFit):
        tables.append(table(words.correlation_rows(found.fit, [x.name for x in found.measured])))
    first = tag("div.stacked", tables, _significance(found))
    yield (
        tag("div.columns", first, _breakdown(found))
        if len(found.measured) < 4
        else (first, _breakdown(found))
    )
    if not found.measures_s_alone:
        plane = _figure(drawn.plane or found.plane, _REFITTED, "Both together")
        yield tag("div.columns", plane, _scans(drawn))


def _significance(found: Evidence) -> Iterator[Content]:
    seen, expected, name = found.significance, found.expected_significance, _symbol(found.name)
    yield map(_failure, (seen, expected))
    sentences: list[Content] = []
    if isinstance(seen, gpjax.Significance):
        p = tag("i", "p"), " = ", _number(float(seen.p), 2)
        sentences += ["The significance of ", name, " > 0 is ", _sigmas(seen), " (", p, "). "]
    if isinstance(expected, gpjax.Significance):
        sentences += ["At ", name, " = 1 the median significance is ", _sigmas(expected), ". "]
    if sentences:
        yield tag("p", sentences, "Significances are local, and by the asymptotic formulae.")


def _breakdown(found: Evidence) -> Content:
    if not isinstance(found.breakdown, gpjax.Breakdown):
        return _failure(found.breakdown)
    caption = (
        (
            "What holding each group at its fitted values takes from the error of ",
            _symbol(found.name),
        ),
        ", in quadrature. The shares are those of the Hessian's error, and add up in quadrature.",
    )
    return tag("figure", table(rows_of(found.breakdown, found.model)), tag("figcaption", caption))


def _scans(drawn: Drawings) -> Iterator[Content]:
    for name, drawing in drawn.scans:
        yield _figure(drawing, _REFITTED, ("The likelihood of ", _symbol(name)))


def _inputs(found: Evidence, origin: Provenance) -> Iterator[tuple[str, Content]]:
    model = found.model
    yield from origin.inputs
    kinds = {
        "free": sum(not p.frozen and p.sigma is None for p in model.parameters),
        "per channel": len(model.groups["per_channel"]),
        "frozen": len(model.parameters) - found.floating,
    }
    among = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    size = f"{counted(len(model.signal), 'channel')}, {counted(len(model.parameters), 'parameter')}"
    yield "model", (size, " beside ", _listed(p.name for p in model.pois), among and f" ({among})")
    if origin.command is not None:
        yield "command", tag("code", origin.command)
    yield "version", f"gpjax {gpjax.__version__}"


def _review(review: Review, drawn: Drawings) -> Iterator[Content]:
    yield map(_finding, review.findings)
    if drawn.templates:
        yield tag(
            "div.columns", (_figure(x, None, tag("code", name)) for name, x in drawn.templates)
        )
    if not review.findings:
        yield tag("p.verdict.good", "Nothing stands out.")
    if review.passed:
        yield tag("p.quiet", f"Checked and in order: {'; '.join(review.passed)}.")


def _finding(finding: Finding) -> Markup:
    items = [
        tag("li", tag("code", name) if name else None, " " * bool(name), text)
        for name, text in finding.items
    ]
    # Every warning and failure shows. A list of parameters may run to hundreds.
    shown = _MOST_NAMED if finding.items[0][0] and len(items) > _MOST_NAMED + 1 else len(items)
    rest = items[shown:]
    return tag(
        "div.finding",
        tag("h3", finding.title),
        tag("p", finding.meaning) if finding.meaning else None,
        tag("ul", items[:shown]),
        tag("details", tag("summary", f"{len(rest):,} more"), tag("ul", rest)) if rest else None,
    )


def _yields(found: Evidence, drawn: Drawings) -> Iterator[Content]:
    if not isinstance(fit := found.fit, gpjax.PostFit):
        yield _failure(fit)
        return
    if found.observed is None:
        about = "There are no data. Every fit on this page is to the nominal background."
    else:
        about = "The yields are those of the profile-likelihood fit"
        about += (
            ", in which the signal may be negative." if found.has_signal else " of the background."
        )
        about += " The hidden channels are predicted from the others." * found.blind
    outline = found.outlines_signal and " A dashed line shows the signal at the limit."
    yield tag("p", about, " The grey band is the error of their sum.", outline or None)
    if isinstance(found.goodness, gpjax.GoodnessOfFit):
        yield tag(
            "p", f"Goodness of fit: {goodness_in_words(found.goodness, fit, found.fitted[0])}."
        )
    yield _failure(found.goodness)
    yield tag("div.columns", (_figure(drawing, None, title) for title, drawing in drawn.yields))

    yield _by_process(found)

    model, observed = found.model, found.observed
    columns = {"channel": facts.channel_names(model)}
    if observed is not None:
        columns["data"] = [
            "hidden" if np.isnan(n) else f"{n:.10g}" for n in blinding.counts_in(observed)
        ]
    columns["fitted sum"] = list(map(plus_minus, *map(np.asarray, (fit.total, fit.total_sigma))))
    for name, values in (
        ("nominal background", model.background),
        ("nominal signal", model.signal),
    ):
        columns[name] = list(map(_yield, values))
    yield _folded("The yields as numbers", [list(columns), *zip(*columns.values(), strict=True)])


def _by_process(found: Evidence) -> Content:
    if not isinstance(sums := found.processes, RegionYields):
        return _failure(sums)
    rows: list[Sequence[Content]] = [["region", "process", "before the fit", "after the fit"]]
    for j, region in enumerate(sums.regions):
        present = [i for i, _ in enumerate(sums.processes) if sums.before[i, j] or sums.after[i, j]]
        for i in [*sorted(present, key=lambda i: -sums.after[i, j]), -1]:
            name = tag("b", "all") if i < 0 else sums.processes[i]
            after = plus_minus(sums.after[i, j], sums.sigma[i, j])
            rows.append([region, name, _yield(sums.before[i, j]), after])
    return _folded("Each process in each region", rows)


def _yield(x: float) -> str:
    return f"{x:.0f}" if abs(x) >= 1000 else f"{x:.4g}"


def _parameters(found: Evidence, drawn: Drawings) -> Iterator[Content]:
    if not found.floating:
        yield tag("p", "The model has no floating nuisance, so there are no pulls and no impacts.")
    elif found.observed is None:
        yield tag("p", "Without data the pulls say nothing, but their errors are those to expect.")
    yield _failure(found.fit)
    pulls = (
        "How far the fit moves each parameter, in widths of its constraint. A bar shorter than ±1"
        " means that the data constrain it."
    )
    largest = f" These are the largest {ROWS} of {found.floating:,}." * (found.floating > ROWS)
    impacts = (
        "The change in the fitted ",
        _symbol(found.name),
        " with one parameter held an error up or down.",
    )
    strongest = f"The {CORRELATION_ROWS} rows with the strongest correlations."
    yield tag(
        "div.columns",
        _figure(drawn.pulls, pulls, "Pulls"),
        _figure(
            drawn.impacts or found.impacts, (impacts, largest), ("Impacts on ", _symbol(found.name))
        ),
        _limit_impacts(found),
        _figure(
            drawn.correlations,
            strongest if found.floating >= CORRELATION_ROWS else None,
            "Correlations",
        ),
        _scans(drawn) if found.measures_s_alone else None,
    )
    if isinstance(found.fit, gpjax.PostFit) and found.model.parameters:
        impacts_on_s = found.impacts if isinstance(found.impacts, gpjax.Impacts) else None
        rows = parameter_rows(found.model, found.fit, impacts_on_s, found.name)
        yield _folded(f"All parameters ({len(rows) - 1:,})", rows)


def _limit_impacts(found: Evidence) -> Content:
    """A table with bars: the groups that have members, and then the weightiest parameters."""
    if not isinstance(result := found.limit_impacts, gpjax.LimitImpacts):
        return _failure(result)
    model, change = found.model, np.asarray(result.value) - 1
    floating = {p.name for p in model.parameters if not p.frozen}
    first_group = len(result.names) - len(model.groups)
    order = largest_first(change)
    groups = [
        i for i in order if i >= first_group and floating & set(model.groups[result.names[i]])
    ]
    singles = [i for i in order if i < first_group and result.names[i] in floating]
    shown = [*groups[:_MOST_BARS], *singles[:_MOST_BARS]]
    longest = np.fmax.reduce(abs(change[shown]), initial=1e-3)
    rows: list[list[Content]] = [["frozen", "change", ""]]
    for i in shown:
        width = f"width:{100 * np.nan_to_num(abs(change[i])) / longest:.0f}%"
        name = tag("b", result.names[i], " (group)") if i in groups else result.names[i]
        amount = "failed" if np.isnan(change[i]) else f"{change[i]:+z.1%}"
        rows.append([name, amount, tag("span.bar", style=width)])
    caption = "The change in the median expected asymptotic limit with these frozen."
    if found.observed is not None:
        caption += " They are held where the background-only fit to the data has them."
    if len(singles) > _MOST_BARS:
        caption += f" The parameters are the largest {_MOST_BARS} of {len(singles):,}."
    return tag(
        "figure.bars", tag("h3", "Impacts on the limit"), table(rows), tag("figcaption", caption)
    )


def _toy_check(found: Evidence) -> Iterator[Content]:
    if not isinstance(check := found.toy_check, ToyCheck):
        yield _failure(check) or tag("p", f"This was not checked, as {check}.")
        return
    holds, sentence = verdict(check, found.cl)
    yield tag("p.verdict.good" if holds else "p.verdict", sentence)
    which = "median expected " * found.blind
    rows: list[list[Content]] = [
        ["", (which, _CLS, " at ", _symbol(found.name), " = ", _number(check.s, 4))],
        ["asymptotic formulae", f"{1 - found.cl:.10g}"],
        [f"{check.toys:,} profile toys", plus_minus(check.cls, check.error)],
    ]
    yield table(rows)
    used = isinstance(found.method, gpjax.Asymptotic)
    advice: Content = "The limit on this page does not use the formulae."
    if used:
        flags = tag("code", choice.profile_toys(found.flags))
        advice = None if holds else ("For a limit from toys, use ", flags, ".")
    yield tag(
        "p",
        (
            "That ",
            _symbol(found.name),
            f" is the {which}asymptotic limit. Toys of the same statistic need no",
        ),
        (" approximation, so they should give the same ", _CLS, " there. "),
        advice,
    )


def _figure(drawing: object, caption: Content, title: Content = None) -> Content:
    """Or the line that says why there is none."""
    if not isinstance(drawing, Markup):
        return _failure(drawing)
    heading = None if title is None else tag("h3", title)
    return tag("figure", heading, drawing, None if caption is None else tag("figcaption", caption))


def _failure(part: object) -> Markup | None:
    if not isinstance(part, Failure):
        return None
    return tag("p.failure", str(part))


def _folded(summary: str, rows: Sequence[Sequence[Content]]) -> Markup:
    """A table that is open if it is short."""
    state = {"open": ""} if len(rows) <= _MOST_ROWS else {}
    return tag("details", tag("summary", summary), table(rows), **state)


def _sigmas(result: object) -> Content:
    if not isinstance(result, gpjax.Significance):
        return None
    z = float(result.z)
    return f"{z:z.1f}σ" if z < 100 else (_number(z, 2), "σ")


def _symbol(name: str) -> Markup:
    return tag("i" if name == "s" else "code", name)


def _listed(names: Iterable[str]) -> Iterator[Content]:
    for place, name in enumerate(names):
        yield ", " * bool(place), _symbol(name)


def _pieces(one: Measured, digits: int = 3) -> Iterator[Content]:
    for place, (low, high) in enumerate(one.pieces):
        yield " and " * bool(place), _number(low, digits), " to ", _number(high, digits)


def _number(value: float, digits: int = 3) -> Content:
    """With a true minus sign, and any power of ten raised."""
    if not math.isfinite(value):
        return "failed" if math.isnan(value) else "−∞" if value < 0 else "∞"
    whole = 10**digits <= abs(value) < 1e5
    text = f"{float(f'{value:.{digits}g}'):.0f}" if whole else f"{value:z#.{digits}g}"
    mantissa, _, power = text.replace("-", "−").partition("e")
    raised = ("×10", tag("sup", f"{'−' * ('−' in power)}{int(power[1:])}")) if power else None
    return tag("span.number", "0" if value == 0 else mantissa.rstrip("."), raised)

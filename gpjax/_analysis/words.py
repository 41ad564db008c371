"""Models and results in words, as the command and the report both give them."""

from collections.abc import Sequence

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts
from gpjax._analysis.fitting import Measured
from gpjax._analysis.text import WIDTH, counted, percent, printable
from gpjax._api.fit_results import largest_first, plus_minus
from gpjax._api.results import rounded as rounded
from gpjax._methods.method import Method
from gpjax._numerics.arrays import AnyArray

STATISTICS = {
    "marginal": "marginal likelihood ratio",
    "nominal": "nominal (likelihood ratio at the nominal nuisances)",
    "profile": "profile (the LHC's profile likelihood ratio)",
}
# Below this background a count is far from Gaussian.
FEW_EVENTS = 5
# A longer list of channels is given by its two ends and its totals.
_MOST_ROWS, _AT_EACH_END = 30, 5


def method_name(method: Method) -> str:
    """Its class's, as JSON has it."""
    return type(method).__name__.lower()


def method_alone(method: Method, model: gpjax.Model | None = None) -> str:
    """Exact() samples where uncertainties are shared."""
    if isinstance(method, gpjax.Toys):
        return f"{method.n:,} toys" + f", seed {method.key}" * isinstance(method.key, int)
    sampled = isinstance(method, gpjax.Exact) and model is not None and facts.is_shared(model)
    return "sampled" if sampled else method_name(method)


def method_and_prior(method: Method, model: gpjax.Model) -> str:
    """Such as "exact; gamma prior"."""
    return method_alone(method, model) + (f"; {model.prior} prior" if model.prior else "")


def methods_of_scan(used: Sequence[tuple[Method, gpjax.Model | None]]) -> str:
    """Such as "sampled or 10,000 toys, seed 0; marginal likelihood ratio"."""
    if not used:
        return ""
    methods, statistic = dict.fromkeys(method_alone(*x) for x in used), used[0][0].statistic
    kind = STATISTICS[statistic] if statistic == "marginal" else f"{statistic} statistic"
    return f"{' or '.join(methods)}; {kind}"


def limits_title(name: str, cl: float, how: str) -> str:
    return f"CLs upper limits on {printable(name)} at {percent(cl)} CL ({how})"


def entries(result: gpjax.Limit | gpjax.ExpectedLimit) -> list[str]:
    """Each value with its numerical error, or why it failed."""
    value, status = np.ravel(np.asarray(result.value)), np.ravel(np.asarray(result.status))
    error = np.zeros(value.shape) if result.error is None else np.ravel(np.asarray(result.error))
    return [
        failed(code)
        if code
        else "none: CLs never falls that far"
        if x == np.inf
        else rounded(x, dx)
        for x, dx, code in zip(value, error, status, strict=True)
    ]


def failed(status: object) -> str:
    return f"failed ({gpjax.Status(int(np.max(np.asarray(status)))).name})"


def best_fit_line(best_fit: object) -> tuple[str, str]:
    value = float(np.asarray(best_fit))
    return "best fit", rounded(value) if np.isfinite(value) else "failed"


def observed_lines(limit: gpjax.Limit | None) -> list[tuple[str, str]]:
    if limit is None:
        return [("observed limit", "none: the analysis is blind")]
    return [best_fit_line(limit.best_fit), ("observed limit", entries(limit)[0])]


def band_lines(band: gpjax.ExpectedLimit) -> list[tuple[str, str]]:
    labels = (f"{k:+.0f} sigma" if k else "median" for k in np.asarray(band.sigmas))
    return [(f"expected {k}", entry) for k, entry in zip(labels, entries(band), strict=True)]


def significance_lines(
    seen: gpjax.Significance | None, expected: gpjax.Significance, name: str
) -> list[tuple[str, str]]:
    lines = [("observed z", "none: the analysis is blind")]
    if seen is not None and seen.status:
        lines = [("observed z", failed(seen.status))]
    elif seen is not None:
        p = rounded(float(seen.p), None if seen.error is None else float(seen.error))
        lines = [("observed z", f"{float(seen.z):z.4g}"), ("p", p)]
    median = f"{float(expected.z):z.4g}, the median at {name} = 1 by the asymptotic formulae"
    return [*lines, ("expected z", failed(expected.status) if expected.status else median)]


def measurement_lines(one: Measured, expected: bool = False) -> list[tuple[str, str]]:
    if one.status:
        where = failed(one.status)
    else:
        where = " and ".join(f"{low:z.4g} to {high:z.4g}" for low, high in one.pieces)
        where += ", where -2 log L is within 1 of its minimum"
        where += "".join(
            f"; {side} it {x}" for side, x in zip(("below", "above"), one.cut, strict=True) if x
        )
    return [
        ("expected fit" if expected else "best fit", f"{one.name} = {one}"),
        ("interval", where),
    ]


def correlation_rows(fit: gpjax.PostFit, names: Sequence[str]) -> list[list[str]]:
    """A heading, and a row for each of those parameters."""
    places = [fit.names.index(name) for name in names]
    matrix, sigma = np.asarray(fit.correlation), np.asarray(fit.sigma)
    # Long names would make the table too wide to read, so the columns then go by number.
    numbered = sum(len(name) + 2 for name in names) > WIDTH / 2
    heads = [f"({k})" for k in range(1, len(names) + 1)] if numbered else list(names)
    return [["correlation", *heads]] + [
        [f"{head} {name}" if numbered else name]
        + [f"{matrix[i, j]:+z.3f}" if sigma[i] and sigma[j] else "none" for j in places]
        for head, name, i in zip(heads, names, places, strict=True)
    ]


def prediction_rows(model: gpjax.Model, fit: gpjax.PostFit) -> list[list[str]]:
    """A heading, and a row for each channel that the fit ignores."""
    names, total, sigma = (
        facts.channel_names(model),
        np.asarray(fit.total),
        np.asarray(fit.total_sigma),
    )
    return [["masked channel", "predicted"]] + [
        [names[i], plus_minus(total[i], sigma[i])] for i in np.flatnonzero(facts.masked(model))
    ]


def goodness_in_words(
    test: gpjax.GoodnessOfFit, fit: gpjax.PostFit | None, model: gpjax.Model
) -> str:
    statistic, dof = float(test.statistic), int(test.dof)
    if test.status:
        return failed(test.status)
    if dof < 1:
        return "no test, as the fit leaves no degree of freedom"
    words = (
        f"p = {float(test.p):.2g} (saturated statistic {statistic:.4g},"
        f" {counted(dof, 'degree')} of freedom)"
    )
    if few := fit and int(np.sum((np.asarray(fit.total) < FEW_EVENTS) & ~facts.masked(model))):
        words += f"; rough, with under {FEW_EVENTS} events expected in {counted(few, 'channel')}"
    return words


def parameter_rows(
    model: gpjax.Model, fit: gpjax.PostFit, impacts: gpjax.Impacts | None, on: str
) -> list[list[str]]:
    """A heading, and a row for each of `model.parameters`, with the largest pulls first."""
    value, sigma, pull, at_bound = (
        np.asarray(x)[len(model.pois) :] for x in (fit.value, fit.sigma, fit.pull, fit.at_bound)
    )
    shifts = {} if impacts is None else {f"{on} up": impacts.up, f"{on} down": impacts.down}
    columns, parameters = [np.asarray(x) for x in shifts.values()], model.parameters
    rows = [["parameter", "value", "pull", "error/prior", *shifts]]
    for i in largest_first(np.where([p.frozen for p in parameters], np.nan, pull)):
        width, shown = parameters[i].sigma, plus_minus(value[i], sigma[i])
        state = "frozen" if parameters[i].frozen else "at a bound" if at_bound[i] else None
        state = state or ("moves nothing" if sigma[i] == 0 else None)
        rows.append(
            [
                parameters[i].name,
                shown,
                "" if np.isnan(pull[i]) or state == "frozen" else f"{pull[i]:+z.2f}",
                state or (f"{sigma[i] / width:.2f}" if width else "free"),
                *("failed" if np.isnan(x[i]) else f"{x[i]:+z.3g}" for x in columns),
            ]
        )
    return rows


def channel_rows(model: gpjax.Model, observed: np.ndarray | None) -> list[list[str]]:
    """A heading, and each channel's name and yields."""
    arrays = {"signal": model.signal, "background": model.background}
    if model.background_sigma is not None:
        arrays["background_sigma"] = model.background_sigma
        if model.signal_sigma.any():
            arrays["signal_sigma"] = model.signal_sigma
    if observed is not None:
        arrays["observed"] = blinding.counts_in(observed)
    # A table's numbers are shown as they were typed. Sums over processes need no more than six.
    digits = 6 if model.prior is None else 10

    def cell(value: AnyArray) -> str:
        x = float(value)
        return "hidden" if np.isnan(x) else f"{x:.{digits if x % 1 else 10}g}"

    rows = [
        [name, *(cell(x[i]) for x in arrays.values())]
        for i, name in enumerate(facts.channel_names(model))
    ]
    if (size := len(rows)) > _MOST_ROWS:
        totals = ["" if name.endswith("sigma") else cell(x.sum()) for name, x in arrays.items()]
        gap = [f"({size - 2 * _AT_EACH_END:,} more)"] + [""] * len(arrays)
        rows = [*rows[:_AT_EACH_END], gap, *rows[-_AT_EACH_END:]]
        rows.append([f"all {size:,} channels", *totals])
    return [["name", *arrays], *rows]

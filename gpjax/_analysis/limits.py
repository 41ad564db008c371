"""A limit and its whole band from one statistic: by Exact(), else by toys, else by the formulae."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, commentary, facts, words
from gpjax._analysis.choice import Choice
from gpjax._analysis.text import labelled
from gpjax._methods.method import Method
from gpjax._model.checks import Numbers, traced
from gpjax._notices import Refusal, keeping, warn

T = TypeVar("T", gpjax.Limit, gpjax.ExpectedLimit)

# Toys whose limit has a larger relative error have not found it.
_WORST_TOYS = 0.2
_QUICKER = "--asymptotic"


class Question(NamedTuple):
    """What a limit is set on, and at which level."""

    cl: float = 0.95
    parameter: str | None = None  # None for the only one of interest

    @property
    def naming(self) -> dict[str, str]:
        """The keyword that names the parameter to a public call."""
        return {} if self.parameter is None else {"parameter": self.parameter}


class LimitAndBand(NamedTuple):
    observed: gpjax.Limit | None  # None if blind
    band: gpjax.ExpectedLimit
    choice: Choice

    @property
    def succeeded(self) -> bool:
        return not any(np.asarray(x.status).any() for x in self[:2] if x is not None)

    @property
    def median(self) -> float:
        return float(np.asarray(self.band.value)[2])

    def times(self, scale: float) -> "LimitAndBand":
        def scaled(x: T) -> T:
            error = None if x.error is None else np.asarray(x.error) * scale
            return dataclasses.replace(x, value=np.asarray(x.value) * scale, error=error)  # type: ignore[arg-type]

        return self._replace(
            observed=self.observed and scaled(self.observed), band=scaled(self.band)
        )

    @property
    def quoted(self) -> float:
        """The observed limit, or if blind the median expected one."""
        return self.median if self.observed is None else float(self.observed.value)


def default_method(model: gpjax.Model, observed: Numbers | gpjax.Data | None = None) -> Method:
    """The method that the command uses with no flag, for a limit and its band at 95% CL.

    It is `Exact()` if that gives all six numbers, else `Toys` of the same statistic if they do,
    and else `Asymptotic()`. Only trying shows which, so this takes as long as those limits do. A
    free factor, a parametrised model, a fractional count or a `Data` gives
    `Asymptotic()` at once.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, or None if the analysis is blind.

    Returns:
        A `method` for `upper_limit` and the other calls.

    >>> gpjax.default_method(gpjax.Model(1, 5.5), 6), gpjax.default_method(gpjax.Model(1, 5.5), 6.5)
    (Exact(), Asymptotic())
    """
    if any(map(traced, jax.tree.leaves((model, observed)))):
        raise ValueError(
            "default_method looks at the values, which are traced here; call it outside jit or vmap"
        )
    model, counts = facts.checked(model, observed)
    first = choice.choose(model, counts, None)
    if not first.may_change:
        return first.method
    with keeping():
        found = LimitWork(model, counts, Question()).by_marginal_ratio()
    return gpjax.Asymptotic() if isinstance(found, str) else found.choice.method


class LimitWork(NamedTuple):
    """The work of finding one model's six numbers."""

    model: gpjax.Model
    observed: np.ndarray | None
    question: Question
    # It is given each observed limit that may stand, before the band is begun.
    on_observed: Callable[[gpjax.Limit | None, Choice], None] = lambda limit, chosen: None
    point: str = ""  # its name in a scan, which names the stages itself
    progress: bool = False  # whether toys draw a bar

    def find(self, chosen: Choice) -> LimitAndBand:
        if chosen.may_change:
            found = self.by_marginal_ratio()
            if not isinstance(found, str):
                return found
            chosen = choice.formulae(found)
        limit = self._limit(chosen)
        self.on_observed(limit, chosen)
        return LimitAndBand(limit, self._band(chosen), chosen)

    def by_marginal_ratio(self) -> LimitAndBand | str:
        """All six numbers, or why that statistic cannot give them."""
        try:
            found = self._whole(Choice(gpjax.Exact(), may_change=True))
        except Refusal as refusal:
            return refusal.reason
        if not isinstance(found, str):
            return found
        reason = f"the sum over outcomes {found}"
        if not (n := choice.toys_in_place_of_exact(self.model, self.question.cl)):
            return f"{reason}, and enough toys would take too long"
        self._note(f"counting {n:,} toys, as {reason}; {_QUICKER} is quicker")
        found = self._whole(Choice(gpjax.Toys(n, 0, progress=self.progress), reason, True))
        return f"{reason}, and a count of {n:,} toys {found}" if isinstance(found, str) else found

    def _whole(self, chosen: Choice) -> LimitAndBand | str:
        """Or how the method fell short, in which case its warnings are dropped."""
        with keeping() as warnings:
            limit = self._limit(chosen)
            if limit is not None and (fault := _fault(limit)):
                return f"{fault} the observed limit"
            self.on_observed(limit, chosen)
            if fault := _fault(band := self._band(chosen)):
                return f"{fault} the expected band"
        for warning in warnings:
            warn(warning)
        return LimitAndBand(limit, band, chosen)

    def _limit(self, chosen: Choice) -> gpjax.Limit | None:
        if (counts := blinding.seen(self.observed)) is None:
            return None
        self._stage("the observed limit", chosen)
        cl, naming = self.question.cl, self.question.naming
        return gpjax.upper_limit(self.model, counts, cl=cl, method=chosen.method, **naming)

    def _band(self, chosen: Choice) -> gpjax.ExpectedLimit:
        self._stage("the expected band", chosen)
        cl, naming = self.question.cl, self.question.naming
        data = blinding.for_band(self.model, self.observed, self.question.parameter)
        return gpjax.expected_limit(
            self.model, cl=cl, observed=data, method=chosen.method, **naming
        )

    def _stage(self, text: str, chosen: Choice) -> None:
        if not self.point:
            commentary.stage(text, quicker=quicker_flag(chosen.method))

    def _note(self, text: str) -> None:
        commentary.note(f"{self.point}: {text}" if self.point else text)


def shown(work: LimitWork, chosen: Choice, show: Callable[[str], object]) -> LimitAndBand:
    """Find the limits, and `show` each as text once it is sure to stand."""
    model, heads = work.model, list[Choice]()

    def head(limit: gpjax.Limit | None, chosen: Choice) -> None:
        heads.append(chosen)
        name = facts.tested_name(model, work.question.parameter)
        how = words.method_and_prior(chosen.method, model)
        lines = [("statistic", words.STATISTICS[chosen.method.statistic])]
        lines += [("method", f"chosen as {chosen.reason}")] if chosen.reason else []
        show(words.limits_title(name, work.question.cl, how))
        show(labelled(lines + words.observed_lines(limit)))

    def early(limit: gpjax.Limit | None, chosen: Choice) -> None:
        # The band of independent channels hardly ever makes the method change.
        if not (chosen.may_change and facts.is_shared(model)):
            head(limit, chosen)
        elif limit is not None and choice.slow_note(gpjax.Exact(), model):
            commentary.note(f"the observed limit so far is {words.entries(limit)[0]}")

    found = work._replace(on_observed=early).find(chosen)
    if found.choice not in heads:
        head(found.observed, found.choice)
    show(labelled(words.band_lines(found.band)))
    return found


def quicker_flag(method: Method) -> str:
    return "" if words.method_name(method) == "asymptotic" else _QUICKER


def _fault(result: gpjax.Limit | gpjax.ExpectedLimit) -> str | None:
    """What is wrong with it, in words that its name may follow."""
    status, value, error = map(np.asarray, (result.status, result.value, result.error))
    imprecise = [gpjax.Status.OK, gpjax.Status.INACCURATE, gpjax.Status.TOO_FEW_TOYS]
    if not np.isin(status, imprecise).all():
        return "does not find"
    return "is too inaccurate for" if status.any() or (error > _WORST_TOYS * value).any() else None

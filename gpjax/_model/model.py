"""The model that the user builds: independent channels, or channels with shared uncertainties."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Yields
from gpjax._likelihood.layout import width_for
from gpjax._likelihood.priors import PRIORS
from gpjax._model import assembly, checks, constraints, freezing, histograms, independent, processes
from gpjax._model import correlation as correlations
from gpjax._model import factors as factor_terms
from gpjax._model.checks import Numbers
from gpjax._model.constraints import Room
from gpjax._model.content import STACKED, Content
from gpjax._model.description import Description, Parameter, check_size
from gpjax._model.histograms import Binned
from gpjax._model.layout import Places
from gpjax._model.names import ModelIndex, Outline, abridged, channel_names, channels_matching
from gpjax._model.nuisance import Nuisance
from gpjax._model.tree import Tree, channel_count, read_only, remembered
from gpjax._numerics.arrays import AnyArray, in_float64, namespace, renewed
from gpjax._numerics.settings import own_settings

ARRAYS = ("signal", "background", "background_sigma", "signal_sigma")

# One for each arrangement of channels. Models that are laid out in the same share compiled code.
Rooms = dict[Hashable, Room]


class TableNeeds(NamedTuple):
    """What the tables of independent channels need, as known when the model was built.

    It is static, for when the arrays are traced later on, as arguments of the user's own `jit`.
    `smeared` is False if `signal_sigma` was known to be zero.
    """

    width: int | None
    smeared: bool


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(Tree):
    """Channels that each expect s × `signal` plus `background` ± `background_sigma`.

    Each array has one entry per channel, and scalars broadcast.

    Arguments:
        signal: The expected signal per unit of s.
        background: The expected background.
        background_sigma: The background's absolute error.
        signal_sigma: The signal's absolute error, per unit of s.
        prior: The errors' distribution: "truncated_normal", "normal", "gamma" or "lognormal".
        names: A name for each channel.
        max_count: The largest count that the tables hold. It is needed only where the background
            is traced.
        correlation: The matrix that joins the channels' backgrounds. Without it the channels are
            independent.

    Returns:
        An immutable pytree, which every call takes.

    >>> gpjax.Model([0.034, 0.019], [6.7, 5.0], [2.0, 1.7]).background
    array([6.7, 5. ])
    """

    signal: AnyArray
    background: AnyArray
    background_sigma: AnyArray
    signal_sigma: AnyArray
    prior: str
    names: tuple[str, ...] | None
    max_count: int | None
    correlation: AnyArray | None
    _leaves: ClassVar[tuple[str, ...]] = (*ARRAYS, "correlation")
    _static: ClassVar[tuple[str, ...]] = ("prior", "names", "max_count", "_tables", "_pieces")
    _tables: ClassVar[TableNeeds]
    _pieces: ClassVar[histograms.Pieces | None]  # the bins, if it was built from histograms

    def __init__(
        self,
        signal: Numbers,
        background: Numbers,
        background_sigma: Numbers = 0.0,
        *,
        signal_sigma: Numbers = 0.0,
        prior: str = "truncated_normal",
        names: Sequence[str] | None = None,
        max_count: int | None = None,
        correlation: Numbers | None = None,
    ) -> None:
        arrays = signal, background, background_sigma, signal_sigma
        self._fill(arrays, prior, names, max_count, correlation)
        checks.failures(checks.signal_faults(self.signal), self.names)

    def _fill(
        self,
        values: Sequence[Numbers],
        prior: str,
        names: Sequence[str] | None,
        max_count: int | None,
        correlation: Numbers | None,
    ) -> None:
        checks.one_of("prior", prior, tuple(PRIORS))
        if max_count is not None:
            max_count = checks.whole_number("max_count", max_count, 1, int(checks.MAX_OBSERVED))
        given = zip(ARRAYS, values, strict=True)
        arrays = {name: checks.array(name, value) for name, value in given}
        size = channel_count(arrays)
        arrays = {name: read_only(x, size) for name, x in arrays.items()}
        names = channel_names(names, size)
        checks.failures(checks.model_faults(arrays, prior), names)
        if correlation is not None:
            correlation = correlations.checked(correlation, prior, size)
        smear = arrays["signal_sigma"]
        static = {"prior": prior, "names": names, "max_count": max_count, "_pieces": None}
        needs = TableNeeds(None, checks.traced(smear) or bool(smear.any()))
        vars(self).update(arrays, correlation=correlation, _tables=needs, **static)
        vars(self).update(_tables=needs._replace(width=own_width(self)))

    @classmethod
    def from_histograms(
        cls, signal: histograms.UHI, background: histograms.UHI, **options: Any
    ) -> "Model":
        """One channel for each bin of two UHI histograms, with errors from their variances.

        Arguments:
            signal: A histogram of the signal per unit of s. Flow bins are left out.
            background: A histogram of the background, with the same bins.
            **options: `Model`'s keyword arguments, which may replace either error.

        Returns:
            A model whose calls also take a histogram as `observed`.
        """
        model = cls(**histograms.model_arguments(signal, background, options))
        return model._replace(_pieces=histograms.pieces_of({"signal": signal}))

    @staticmethod
    def from_processes(
        signal: Mapping[str, Binned],
        background: Mapping[str, Binned],
        nuisances: Mapping[str, Nuisance] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> "Model":
        """Named processes, each with a yield per channel, and `gpjax.nuisances` that move them.

        Yields may also be a UHI histogram, or a dict from the names of regions to histograms. The
        channels of a dict are called `region[i]`, and a region that it lacks has no yield.

        Arguments:
            signal: Each signal's yields per unit of s. A control region has none: give `{}`.
            background: Each background's yields. A bin may be negative, from event weights.
            nuisances: Each uncertainty, by its name.
            names: A name for each channel.

        Returns:
            A model with shared uncertainties.

        >>> lumi = gpjax.nuisances.Scale({"ggH": 1.025, "WW": 1.025})
        >>> background = {"WW": [7.6, 4.9], "top": [0.8, 0.4]}
        >>> gpjax.Model.from_processes({"ggH": [4.4, 3.0]}, background, {"lumi": lumi}).background
        array([8.4, 5.3])
        """
        description, bad, labels = processes.from_processes(signal, background, nuisances, names)
        model = described(description, bad=bad, **labels)
        model._check()
        if signal:
            advice = "; for a control region give signal={}"
            checks.failures(checks.signal_faults(model.signal, advice), model.names)
        return model

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every scalar parameter but those of interest.

        Returns:
            A `Parameter` for each: the shared ones, and then each channel's own.

        >>> gpjax.Model(1, [6.7, 5.0], [2.0, 1.7], names=["ee", "mumu"]).parameters[1].name
        'background[mumu]'
        """
        outline = self._outline
        return self._listed(outline.parameters, [1 + theta for theta in outline.theta])

    @property
    def pois(self) -> tuple[Parameter, ...]:
        """The parameters of interest.

        Returns:
            A `Parameter` for each. Unless the model is parametrised, that is s alone.

        >>> gpjax.Model(1, 6.7).with_ranges({"s": (0, 20)}).pois
        (Parameter(name='s', nominal=1.0, sigma=None, lower=0.0, upper=20.0, frozen=False),)
        """
        return self._listed(self._outline.pois, self._outline.poi_x)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """A card's own groups of parameters, and "constrained", "free" and "per_channel".

        Returns:
            A dict from each group's name to the names of its members.
        """
        return self._content().groups()

    def freeze(self, *which: freezing.Which) -> "Model":
        """Hold some parameters at one value, for every method.

        Arguments:
            *which: Each is a parameter's name, a group or a shell pattern, tried in that order,
                or a dict from those to values, which may be traced. Without a value a parameter
                is held at its `nominal`, unless it is frozen already. A parameter of interest
                goes by its name, such as "s".

        Returns:
            A new model, with the same channels and parameters.

        >>> model = gpjax.Model(1, [6.7, 5.0], [2.0, 1.7]).freeze({"background[0]": 1.0})
        >>> model.background, model.background_sigma
        (array([8.7, 5. ]), array([0. , 1.7]))
        """
        if not which:
            return self
        with own_settings(), np.errstate(all="ignore"):
            return self._edited(freezing.frozen(self._content(), which))

    def with_ranges(self, ranges: freezing.Ranges) -> "Model":
        """Give some parameters new bounds. A start value outside them moves to the nearer end.

        Arguments:
            ranges: A dict from names, as `freeze` takes them, to (lower, upper). None keeps an end.

        Returns:
            A new model, with the same channels and parameters.

        >>> model = gpjax.Model(1, 6.7, 2.0).with_ranges({"background[0]": (-1, None)})
        >>> model.parameters[0].lower, model.parameters[0].upper
        (-1.0, inf)
        """
        with own_settings(), np.errstate(all="ignore"):
            content, of_nuisances = freezing.ranged(self._content(), ranges)
            return self._edited(content, independent=not of_nuisances)

    def mask(self, *channels: str) -> "Model":
        """Leave some channels out of every fit. The model still predicts their yields.

        Arguments:
            *channels: Names or shell patterns, as `select` takes them.

        Returns:
            A new model, with the same channels and parameters. Their counts have no effect on it.

        >>> model = gpjax.Model([3, 0], [6.7, 50], names=["sr", "cr"]).mask("sr")
        >>> model.background
        array([ 6.7, 50. ])
        """
        if not channels:
            raise ValueError("mask got no channel; give the names or patterns of those to ignore")
        content = self._content()
        places, everywhere = content.places, content.arrays["base"].shape[-1]
        chosen = np.zeros((*content.batch, everywhere), bool)
        chosen[..., places.kept[channels_matching(channels, self._outline)]] = True
        with own_settings():
            masked = chosen | (content.arrays.get("masked", 0.0) > 0.5)
            if not checks.traced(masked) and masked[..., places.kept].all(axis=-1).any():
                raise ValueError("that would mask every channel; leave at least one to fit")
            return self._edited(content.updated(masked=masked))

    def parametrize(
        self,
        factors: factor_terms.Factors,
        pois: factor_terms.Pois | None = None,
        nuisances: Mapping[str, Nuisance] | None = None,
    ) -> "Model":
        """Put factors that depend on parameters of interest in the place of s.

        A factor replaces s on a signal, and multiplies a background. A signal that has no factor
        stays at its nominal yield.

        Arguments:
            factors: A dict whose keys are processes, shell patterns or pairs (channels, process).
                The last match wins. A value is a number, a formula as text, or a JAX function
                whose arguments are named as parameters. It may have a value for each channel.
            pois: A dict from a parameter's name to (start, lower, upper). A new name that it lacks
                starts at 1, unbounded. A name that the model has already is that parameter.
            nuisances: New uncertainties, as in `from_processes`. A factor may take `Scale()`.

        Returns:
            A new model for the profile likelihood, which lists the new parameters as `pois`.

        >>> model = gpjax.Model.from_processes({"ggH": 4.0, "qqH": 1.0}, {"WW": 7.6})
        >>> model.parametrize({"*H": "k^2"}, {"k": (2, 0, 5)}).signal
        array([20.])
        """
        pois = {} if pois is None else pois
        if not isinstance(pois, Mapping):
            raise ValueError(
                f"pois is {pois!r:.80}; give a dict from names to (start, lower, upper)"
            )
        with own_settings():
            old, new = self._description(), nuisances if isinstance(nuisances, Mapping) else {}
            names = {*old.parameters, *old.formulas, *pois, *new}
            terms = factor_terms.terms(factors, self._outline, names)
            taken = {name for term in terms for name in term.expression.arguments}
            description, bad = processes.with_nuisances(old, nuisances, self._flat, taken)
            description, wrong = factor_terms.parametrised(description, terms, pois)
            return from_description(description, bad=bad | wrong | self._bad(), **self._labels)

    def with_signal(
        self, signal: Binned, nuisances: Mapping[str, Nuisance] | None = None
    ) -> "Model":
        """Put one process called "signal" in the place of any signal that the model had.

        Arguments:
            signal: Its yield per unit of s in each channel, or a dict by the names of channels or
                histograms, with zero elsewhere. It may be traced, and negative in places.
            nuisances: Its uncertainties, as in `from_processes`. A name that the model has is that
                parameter, so `{"lumi": Free("signal")}` applies a workspace's own `lumi`.

        Returns:
            A new model, without the parameters that moved only the old signal.

        >>> model, observed = gpjax.read("examples/datacard.txt")
        >>> model.with_signal({"mumu": 2.5}).signal
        array([0. , 2.5, 0. ])
        """
        with own_settings():
            old = self._description()
            description, bad = processes.with_signal(old, signal, nuisances, self._flat)
            known, like = checks.known(description.processes[0].yields), None
            if self.prior is not None and not nuisances and (known is None or (known >= 0).all()):
                like = self._replace(_tables=self._tables._replace(smeared=False))
            return from_description(description, bad=bad | self._bad(), like=like, **self._labels)

    @property
    def _labels(self) -> dict[str, Any]:
        """The static data that an edit keeps, if it keeps the channels."""
        return {"names": self.names, "_pieces": self._pieces}

    @property
    def _binning(self) -> histograms.Binning | None:
        """That of the one histogram whose bins are the model's channels."""
        return self._pieces[0].binning if self._pieces and len(self._pieces) == 1 else None

    def _flat(self, name: str, value: Any, **options: Any) -> Any:
        """As an array, if it is a histogram or a dict by regions or channels."""
        if not histograms.is_binned(value):
            return value
        if not isinstance(value, Mapping):
            pieces = self._pieces or (histograms.Piece(None, len(self.signal)),)
            return histograms.flattened(name, value, pieces, **options)
        outline, edges = self._outline, {r.name: r.edges or () for r in self._content().regions()}
        pieces = self._pieces or tuple(
            histograms.Piece(region, stop - first, (bins,) if len(bins) == stop - first else None)
            for region, first, stop in outline.regions
            for bins in [tuple(itertools.pairwise(edges.get(region, ())))]
        )
        return histograms.flattened(name, value, pieces, outline.channels, **options)

    def _bad(self) -> AnyArray:
        """Whether any of its traced values is wrong."""
        return checks.failures(self._faults(needs_signal=False), self.names)

    def _edited(self, content: Content, independent: bool = True) -> "Model":
        """The model with the same channels, and this content."""
        if not isinstance(self, DescribedModel):
            content = content.spoiled("base", self._bad())
        model = DescribedModel._of(_numbers=content, **self._labels)
        if content.batch:
            return model._like(self, resized=False) if independent else model
        model._check()
        return model._like(self) if independent else model

    def _listed(self, names: Sequence[str], x: Sequence[int]) -> tuple[Parameter, ...]:
        with own_settings():
            return freezing.listed(self._content(), names, x)

    def _description(self) -> Description:
        """Traced values need JAX's 64-bit mode to be on."""
        if np.ndim(self.signal) != 1:
            raise ValueError(STACKED)
        found = independent.describe(self._channels(), self.names, in_float64(self.correlation))
        if self._pieces is None:
            return found
        return replace(found, regions=histograms.regions(self._pieces, self.names))

    @remembered
    def _content(self) -> Content:
        """In float64, and in NumPy where the values are known."""
        return Content.of(self._description(), Room())

    @remembered
    def _yields(self) -> Yields:
        return assembly.yields_of(self._content())

    @remembered
    def _joint(self) -> Joint:
        return assembly.joint_of(self._content(), self._yields())

    def _channels(self) -> Channels:
        """Independent channels. One that is masked expects nothing."""
        arrays = in_float64([getattr(self, name) for name in ARRAYS])
        smear, masked = arrays[-1], self._masked
        smeared = self._tables.smeared or (not checks.traced(smear) and bool(smear.any()))
        arrays = arrays if masked is None else [x * ~masked for x in arrays]
        return Channels(*arrays, prior=self.prior, smeared=smeared)  # type: ignore[misc]

    @property
    @remembered
    def _outline(self) -> Outline:
        return Places(self._description(), Room()).outline

    def _index(self) -> ModelIndex:
        return ModelIndex.of(self._outline)

    def _held(self) -> dict[str, float]:
        """The value of each frozen parameter, in a model that is not traced."""
        given, x = self._content().constraint(), freezing.places_by_name(self._outline)
        start = given.nominal + given.lift
        return {name: float(start[i]) for name, i in x.items() if given.fixed[i]}

    @property
    def _has_signal(self) -> bool:
        """In a channel that is not masked. False only where that is known."""
        signal = checks.known(self._counted_signal())
        return self._parametrised or signal is None or bool((signal > 0).any())

    def _counted_signal(self) -> AnyArray:
        signal, masked = renewed(self.signal), self._masked
        return signal if masked is None else signal * ~masked

    @property
    def _shared(self) -> bool:
        """Whether an uncertainty may move several channels."""
        return self.correlation is not None

    @property
    def _parametrised(self) -> bool:
        return False

    @property
    def _masked(self) -> AnyArray | None:
        """[channels]: those that fits ignore."""
        return None

    @property
    def _free(self) -> tuple[str, ...]:
        """The names of the factors that have no prior, and are known not to be frozen."""
        return ()

    def _faults(self, needs_signal: bool = True) -> Iterator[checks.Fault]:
        """The checks that the model's values have yet to pass."""
        yield from self._own_faults()
        if needs_signal and not self._parametrised:
            advice = "; gpjax.combine can join this model to one that has"
            advice = advice if self._masked is None else ", and must not be masked"
            yield from checks.signal_faults(self._counted_signal(), advice)

    def _marginal_faults(self) -> Iterator[checks.Fault]:
        """What only the marginal likelihood cannot take."""
        return iter(())

    @remembered
    def _own_faults(self) -> list[checks.Fault]:
        with np.errstate(all="ignore"):
            return [x for x in self._find_faults() if checks.traced(x.mask) or x.mask.any()]

    def _check(self) -> None:
        checks.failures(iter(self._own_faults()), self.names)

    def _find_faults(self) -> Iterator[checks.Fault]:
        arrays = {name: getattr(self, name) for name in ARRAYS}
        yield from checks.model_faults(_seen(arrays), self.prior)
        if self.correlation is not None:
            yield from correlations.faults(self.correlation)

    def __repr__(self) -> str:
        return _as_arrays(self, type(self).__qualname__)


class DescribedModel(Model):
    """Any model that was read, built from processes or edited. Its leaves are a `Content`.

    Its errors are in its nuisances, so it has no `background_sigma` and no `prior`, unless it is
    one of independent channels that an edit has left so.
    """

    _leaves = ("_numbers",)
    _numbers: Content

    def __new__(cls, **fields: Any) -> Any:
        """For `dataclasses.replace`, which passes the arguments of `Model`."""
        return Model(**fields)

    def __reduce__(self) -> tuple[Any, ...]:
        static = tuple(getattr(self, name) for name in self._static)
        return type(self).tree_unflatten, (static, [self._numbers])

    def _like(self, source: Model, resized: bool = True) -> "DescribedModel":
        """As independent channels, if `source` is, and with tables that hold both."""
        if source.prior is None:
            return self
        model = self._replace(
            prior=source.prior, max_count=source.max_count, _tables=source._tables
        )
        width = own_width(model) if resized and not model._shared else None
        if width is None or width <= (source._tables.width or 0):
            return model
        return model._replace(_tables=source._tables._replace(width=width))

    @remembered
    def _arrays(self) -> dict[str, Any]:
        """Those of `Model`, with None for what the model has not."""
        content = self._content()
        if content.batch:
            each = (jax.tree.map(lambda x, i=i: x[i], self) for i in range(content.batch[0]))
            found = [model._arrays() for model in each]
            return jax.tree.map(lambda *x: namespace(x).stack(x), *found)
        totals = assembly.totals_of(content, self._yields())
        errors = [None] * 3 if self.prior is None else _errors(content, *totals)
        arrays = dict(zip(Model._leaves, (*totals, *errors), strict=True))
        return jax.tree.map(read_only, arrays)

    def _shown(self, name: str) -> Any:
        if self.prior is None and name not in ARRAYS[:2]:
            return None
        x = self._arrays()[name]
        # Under a 32-bit transform the caller computes on with it.
        return x.astype(jax.dtypes.canonicalize_dtype(float)) if checks.traced(x) else x

    signal = property(lambda self: self._shown("signal"))  # type: ignore[assignment]
    background = property(lambda self: self._shown("background"))  # type: ignore[assignment]
    background_sigma = property(lambda self: self._shown("background_sigma"))  # type: ignore[assignment]
    signal_sigma = property(lambda self: self._shown("signal_sigma"))  # type: ignore[assignment]
    correlation = property(lambda self: self._shown("correlation"))  # type: ignore[assignment]

    @remembered
    def _content(self) -> Content:
        return in_float64(self._numbers)

    def _description(self) -> Description:
        return self._content().description()

    @property
    def _outline(self) -> Outline:
        return self._numbers.places.outline

    @property
    def _shared(self) -> bool:
        return self.prior is None or "correlation" in self._numbers.arrays

    @property
    def _parametrised(self) -> bool:
        return self._numbers.places.description.pois is not None

    @property
    @remembered
    def _masked(self) -> AnyArray | None:
        return assembly.masked_of(self._numbers)

    def _floating(self) -> tuple[np.ndarray, Any]:
        """Which of `parameters` have no prior, and whether each of those is not frozen."""
        outline, fixed = self._outline, self._numbers.arrays["fixed"]
        free = np.flatnonzero(np.array(outline.kinds) == constraints.FREE)
        return free, ~(in_float64(fixed)[..., 1 + np.array(outline.theta, int)[free]] > 0.5)

    @property
    @remembered
    def _free(self) -> tuple[str, ...]:
        free, floats = self._floating()
        if (floats := checks.known(floats)) is None:
            return ()
        floats = floats.any(axis=tuple(range(floats.ndim - 1)))
        return tuple(self._outline.parameters[i] for i in free[floats])

    def _marginal_faults(self) -> Iterator[checks.Fault]:
        if constraints.FREE in self._outline.kinds:
            floats, hint = self._floating()[1].any(), "it has no prior; use the profile statistic"
            yield checks.Fault("a free factor", floats, floats, hint, per_channel=False)
        if not self._shared:
            yield from super()._find_faults()

    def _find_faults(self) -> Iterator[checks.Fault]:
        # A file may give a channel a negative signal, from interference or from event weights.
        signal, background = (abs(self._arrays()[name]) for name in ARRAYS[:2])
        totals = {"signal": signal, "background": background, "background_sigma": 0 * background}
        yield from checks.model_faults(totals, "truncated_normal")
        nominal = self._content().arrays["nominal"].sum()
        yield checks.Fault("a parameter", nominal, nominal != nominal, "it must be finite", False)
        if self._steady:
            spread = self._joint().spread.sum(axis=0)
            hint = "a nuisance's effect there is so large that it overflows"
            yield checks.Fault("the uncertainty", spread, ~(spread < np.inf), hint)

    def __repr__(self) -> str:
        outline, lists = self._outline, dict[str, Sequence[str]]()
        if self.prior is not None:
            title = _as_arrays(self, "Model")
        else:
            size = f"{outline.size} channel{'s' * (outline.size != 1)}"
            title = f"Model of {size} with shared uncertainties"
            lists = {
                "channels": self.names or (),
                "signal": outline.signals,
                "background": outline.backgrounds,
                "measures": outline.pois if self._parametrised else (),
                "nuisances": [f"{name} ({kind})" for name, kind in outline.labels],
            }
        if self._steady and np.ndim(self._numbers.arrays["fixed"]) == 1:
            lists["frozen"] = [f"{name} = {value:g}" for name, value in self._held().items()]
            if (masked := self._masked) is not None:
                lists["masked"] = [outline.channels[i] for i in np.flatnonzero(masked)]
        lines = [f"  {key + ':':<12}{abridged(names)}" for key, names in lists.items() if names]
        return "\n".join([title, *lines])


def _as_arrays(model: Model, title: str) -> str:
    shown = [*ARRAYS, "prior", "names", "max_count"] + ["correlation"] * model._shared
    return f"{title}({', '.join(f'{name}={getattr(model, name)!r}' for name in shown)})"


def _seen(arrays: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """In NumPy where they are known, so that their checks are known too."""
    return {name: x if checks.traced(x) else np.asarray(x).view() for name, x in arrays.items()}


@assembly.staged
def _errors(content: Content, signal: AnyArray, background: AnyArray) -> list[AnyArray | None]:
    description = content.description()
    matrices = (f.correlation for f in description.per_channel if f.correlation is not None)
    return [*independent.errors(description, signal, background), next(matrices, None)]


def described(
    description: Description,
    rooms: Rooms | None = None,
    bad: AnyArray | bool = False,
    **static: Any,
) -> DescribedModel:
    """Laid out, but not checked."""
    kept = None if description.kept is None else description.kept.tobytes()
    sizes = tuple(len(region.channels) for region in description.regions)
    with own_settings():
        room = Room() if rooms is None else rooms.setdefault((sizes, kept), Room())
        content = Content.of(description, room).spoiled("base", bad)
    return DescribedModel._of(
        **{"names": content.places.outline.channels} | static, _numbers=content
    )


def from_description(
    description: Description,
    rooms: Rooms | None = None,
    bad: AnyArray | bool = False,
    like: Model | None = None,
    **static: Any,
) -> DescribedModel:
    """The checked model, padded to the largest that `rooms` has seen with the same channels.

    It is one of independent channels, which are quicker, if it has no parameters, or if it is
    `like` one that is.
    """
    size = sum(len(region.channels) for region in description.regions)
    size = size if description.kept is None else int(description.kept.sum())
    if (like is None or like._shared) and (description.parameters or description.per_channel):
        check_size(size)
    model = described(description, rooms, bad, **static)
    model._check()
    if like is not None and like.prior is not None:
        return model._like(like)
    if not model._steady or model._numbers.places.size or description.formulas:
        return model
    if (model.signal < 0).any() or (model.background < 0).any():
        return model
    return model._like(independent_model(model.signal, model.background))


def padded(model: Model, rooms: Rooms) -> Model:
    """The same model with the shapes of the largest that `rooms` has seen, to share its code."""
    if model.prior is not None:
        return model
    with own_settings():
        description = model._description()
    return described(description, rooms, **model._labels)


def independent_model(
    signal: Numbers,
    background: Numbers,
    background_sigma: Numbers = 0.0,
    *,
    signal_sigma: Numbers = 0.0,
    prior: str = "truncated_normal",
    names: Sequence[str] | None = None,
    max_count: int | None = None,
    correlation: Numbers | None = None,
) -> Model:
    """`Model(...)`, which may lack a signal."""
    model = object.__new__(Model)
    arrays = signal, background, background_sigma, signal_sigma
    model._fill(arrays, prior, names, max_count, correlation)
    return model


def derived_model(
    sources: Sequence[Model],
    arrays: Sequence[AnyArray],
    names: Sequence[str] | None,
    correlation: AnyArray | None,
) -> Model:
    """New `ARRAYS` from those of `sources`, with the first one's prior.

    Where the values are traced, it inherits what the sources knew of them when they were built.
    """
    static, model = common_static(sources), object.__new__(Model)
    model._fill(arrays, static["prior"], names, static["max_count"], correlation)
    own, inherited = model._tables, static["_tables"]
    needs = TableNeeds(own.width or inherited.width, own.smeared and inherited.smeared)
    return model._replace(_tables=needs)


def common_static(sources: Sequence[Model]) -> dict[str, Any]:
    """The first one's prior, and tables that serve them all."""

    def largest(sizes: list[int | None]) -> int | None:
        return None if None in sizes else max(size or 0 for size in sizes)

    width = largest([source._tables.width for source in sources])
    return {
        "prior": sources[0].prior,
        "max_count": largest([source.max_count for source in sources]),
        "_tables": TableNeeds(width, any(source._channels().smeared for source in sources)),
    }


def own_width(model: Model, s: float = 0.0, observed: np.ndarray | None = None) -> int | None:
    """The table width that the model's values ask for, or None if they are traced."""
    if model.max_count is not None:
        return max(model.max_count + 1, 4)
    signal, b, sigma, smear = (checks.known(getattr(model, name)) for name in ARRAYS)
    if b is None or sigma is None:
        return model._tables.width
    if signal is not None and smear is not None:
        if s > 0:
            b, sigma = b + s * signal, np.hypot(sigma, s * smear)
        else:
            used = signal + smear > 0
            b, sigma, observed = (
                b * used,
                sigma * used,
                None if observed is None else observed * used,
            )
    return width_for(model.prior, b, sigma, b if observed is None else observed)

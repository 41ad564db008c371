"""The model that the user builds: independent channels, or channels with shared uncertainties."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.layout import width_for
from gpjax._likelihood.priors import PRIORS
from gpjax._model import checks, editing, freezing, histograms, independent
from gpjax._model import correlation as correlations
from gpjax._model.checks import Numbers
from gpjax._model.constraints import Room
from gpjax._model.description import Description, Parameter, check_size
from gpjax._model.layout import lay_out, outline_of, spoiled
from gpjax._model.names import ModelIndex, Outline, abridged
from gpjax._model.nuisance import Nuisance
from gpjax._model.processes import Processes
from gpjax._model.tree import Tree, channel_count, read_only
from gpjax._numerics.arrays import AnyArray, in_float64, namespace, renewed
from gpjax._numerics.settings import own_settings

ARRAYS = ("signal", "background", "background_sigma", "signal_sigma")
_STATIC = ("prior", "names", "max_count", "_width", "_smeared", "_binning")
# A model's arrays come back from a 32-bit `jit` or `device_put` rounded by less than this.
_FLOAT32 = 1e-6

# One for each arrangement of channels. Models that are laid out in the same share compiled code.
Rooms = dict[Hashable, Room]
T = TypeVar("T")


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
    _binning: ClassVar[histograms.Binning | None] = None
    _settled: ClassVar[bool] = False
    # The same model with names that its four arrays have lost: a file's, or frozen parameters'.
    _named: ClassVar["SharedModel | None"] = None
    _leaves: ClassVar[tuple[str, ...]] = (*ARRAYS, "correlation")
    _static: ClassVar[tuple[str, ...]] = _STATIC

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
        vars(self).update(
            arrays, prior=prior, names=names, max_count=max_count, correlation=correlation
        )
        # Kept for when the arrays are traced later on, as arguments of the user's own jit.
        smear = arrays["signal_sigma"]
        vars(self).update(
            _width=own_width(self), _smeared=checks.traced(smear) or bool(smear.any())
        )
        self._settle()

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
        vars(model).update(_binning=histograms.binning(signal))
        return model

    @staticmethod
    def from_processes(
        signal: Mapping[str, Numbers],
        background: Mapping[str, Numbers],
        nuisances: Mapping[str, Nuisance] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> "Model":
        """Named processes, each with a yield per channel, and `gpjax.nuisances` that move them.

        Arguments:
            signal: Each signal's yields per unit of s. A control region has none: give `{}`.
            background: Each background's yields.
            nuisances: Each uncertainty, by its name.
            names: A name for each channel.

        Returns:
            A model with shared uncertainties.

        >>> lumi = gpjax.nuisances.Scale({"ggH": 1.025, "WW": 1.025})
        >>> background = {"WW": [7.6, 4.9], "top": [0.8, 0.4]}
        >>> gpjax.Model.from_processes({"ggH": [4.4, 3.0]}, background, {"lumi": lumi}).background
        array([8.4, 5.3])
        """
        content = Processes.checked(signal, background, {} if nuisances is None else nuisances)
        names = channel_names(names, content.shape[0])
        bad = checks.failures(renewed(content).faults(), names)
        with own_settings():
            description = in_float64(content).describe(names)
        if description.formulas:
            # Its totals are no plain sums of the user's values.
            model = shared_model(description, bad=bad)
        else:
            model = SharedModel(content, outline_of(description))
        vars(model).update(_names=model._names._replace(channels=names))
        model._check()
        if content.signals:
            advice = "; for a control region give signal={}"
            checks.failures(checks.signal_faults(model.signal, advice), names)
        return model

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every scalar parameter but s.

        Returns:
            A `Parameter` for each: the shared ones, and then each channel's own.

        >>> gpjax.Model(1, [6.7, 5.0], [2.0, 1.7], names=["ee", "mumu"]).parameters[1].name
        'background[mumu]'
        """
        with own_settings():
            return freezing.listed(self._joint().parameters, self._outline)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """A card's own groups of parameters, and "constrained", "free" and "per_channel".

        Returns:
            A dict from each group's name to the names of its members.
        """
        return dict(self._outline.groups)

    def freeze(self, *which: freezing.Which) -> "Model":
        """Hold some parameters at one value, for every method.

        Arguments:
            *which: Each is a parameter's name, a group or a shell pattern, tried in that order,
                or a dict from those to values, which may be traced. Without a value a parameter
                is held at its `nominal`, unless it is frozen already.

        Returns:
            A new model, with the same channels and parameters.

        >>> model = gpjax.Model(1, [6.7, 5.0], [2.0, 1.7]).freeze({"background[0]": 1.0})
        >>> model.background, model.background_sigma
        (array([8.7, 5. ]), array([0. , 1.7]))
        """
        with own_settings():
            values = in_float64(freezing.chosen(which, self._outline))
            return self._frozen(values) if values else self

    def _frozen(self, values: Mapping[str, AnyArray | None]) -> "Model":
        """Independent channels stay so: a frozen parameter leaves its yield without an error."""
        joint = self._joint()
        origin = Origin(self._description(), joint)
        named = SharedModel(joint, self._outline, origin)._frozen(values)
        sigmas = in_float64({"background": self.background_sigma, "signal": self.signal_sigma})
        for family in origin.description.per_channel:
            held = np.zeros(len(self.signal), bool)
            held[family.channels] = [name in values for name in family.names]
            sigmas[family.title] = namespace(sigmas).where(held, 0.0, sigmas[family.title])
        arrays = named.signal, named.background, sigmas["background"], sigmas["signal"]
        model = derived_model([self], arrays, self.names, in_float64(self.correlation))
        vars(model).update(_named=named, _binning=self._binning)
        if self._shared:
            # It needs no tables, and every choice of parameters is to share compiled code.
            vars(model).update({name: vars(self)[name] for name in _STATIC if name in vars(self)})
        return model

    @property
    def _outline(self) -> Outline:
        if self._named is not None:
            return self._named._outline
        with own_settings():
            return self._remembered("_outlined", lambda: outline_of(self._description()))

    def _index(self) -> ModelIndex:
        return ModelIndex.of(self._outline)

    def _description(self) -> Description:
        """Traced values need JAX's 64-bit mode to be on."""
        if self._named is not None:
            return self._named._description()
        return independent.describe(self._channels(), self.names, in_float64(self.correlation))

    def _held(self) -> dict[str, float]:
        """The value of each frozen parameter, in a model that is not traced."""
        p, outline = self._joint().parameters, self._outline
        places = zip(outline.parameters, outline.theta, strict=True)
        return {name: float(p.start[place]) for name, place in places if p.fixed[place]}

    @property
    def _has_signal(self) -> bool:
        """False only where that is known."""
        signal = checks.known(self.signal)
        return signal is None or bool((signal > 0).any())

    @property
    def _shared(self) -> bool:
        """Whether an uncertainty may move several channels."""
        return self.correlation is not None

    @property
    def _free(self) -> tuple[str, ...]:
        """The names of the factors that have no prior, and are not frozen."""
        return ()

    def _channels(self) -> Channels:
        arrays = in_float64([getattr(self, name) for name in ARRAYS])
        smear = arrays[-1]
        smeared = vars(self)["_smeared"] or (not checks.traced(smear) and bool(smear.any()))
        return Channels(*arrays, prior=self.prior, smeared=smeared)  # type: ignore[misc]

    def _joint(self) -> Joint:
        """In NumPy where the values are known. Traced ones need JAX's 64-bit mode to be on."""
        return self._remembered("_built", self._build)

    def _remembered(self, key: str, make: Callable[[], T]) -> T:
        if not self._settled:
            return make()
        if key not in vars(self):
            vars(self)[key] = make()
        return vars(self)[key]

    def _faults(self, needs_signal: bool = True) -> Iterator[checks.Fault]:
        """The checks that the model's values have yet to pass."""
        if not self._settled:
            yield from self._find_faults()
        if needs_signal:
            advice = "; gpjax.combine can join this model to one that has"
            yield from checks.signal_faults(renewed(self.signal), advice)

    def _check(self) -> None:
        checks.failures(self._find_faults(), self.names)
        self._settle()

    def _settle(self) -> None:
        """Known values that have passed their checks cannot change, so they need no more work."""
        vars(self).update(_settled=not any(map(checks.traced, jax.tree.leaves(self))))

    def _build(self) -> Joint:
        return lay_out(self._description())[0] if self._named is None else self._named._joint()

    def _find_faults(self) -> Iterator[checks.Fault]:
        yield from checks.model_faults({name: getattr(self, name) for name in ARRAYS}, self.prior)
        if self.correlation is not None:
            yield from correlations.faults(self.correlation)

    def __repr__(self) -> str:
        shown = [*ARRAYS, "prior", "names", "max_count"] + ["correlation"] * self._shared
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({listed})"


@dataclass(frozen=True)
class Origin:
    """The description that `joint` was laid out from, before the parameters `frozen` were held.

    It travels in a model's static data so that `select` and `combine` can find it, but takes no
    part in comparisons: models that differ in their values alone must share compiled code. JAX may
    therefore pair it with other arrays, and it counts only while it `describes` the model's own.
    """

    description: Description = field(compare=False, repr=False, default=Description((), ()))
    joint: Joint | None = field(compare=False, repr=False, default=None)
    rooms: Rooms | None = field(compare=False, repr=False, default=None)
    frozen: frozenset[str] = field(compare=False, repr=False, default=frozenset())

    def describes(self, joint: Joint) -> bool:
        def same(x: AnyArray, y: AnyArray) -> bool:
            if x is y or checks.traced(x) or checks.traced(y) or np.shape(x) != np.shape(y):
                return x is y
            return np.allclose(x, y, rtol=_FLOAT32, atol=np.finfo(np.float32).tiny)

        own = jax.tree.leaves(self.joint)
        return bool(own) and all(map(same, own, jax.tree.leaves(joint)))

    @cached_property
    def traced(self) -> bool:
        return any(map(checks.traced, jax.tree.leaves(self.joint)))


class SharedModel(Model):
    """Its errors are in its nuisances, so it has no `background_sigma` and no `prior`.

    Its leaves are the arguments of `from_processes`, or else the few arrays of a `Joint`.
    """

    background_sigma = signal_sigma = prior = None  # type: ignore[assignment]
    correlation = max_count = None
    _shared = True
    _leaves, _static = ("_content",), ("_names", "_origin")
    _content: Processes | Joint
    _names: Outline
    _origin: Origin

    def __init__(
        self, content: Processes | Joint, outline: Outline, origin: Origin | None = None
    ) -> None:
        vars(self).update(_content=content, _names=outline, _origin=origin or Origin())

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, (names, origin) = super().tree_flatten_with_keys()
        # Static data outlives a trace, so it must hold no tracer.
        return leaves, (names, Origin() if origin.traced else origin)

    @property
    def signal(self) -> AnyArray:  # type: ignore[override]
        return read_only(self._content.signal)

    @property
    def background(self) -> AnyArray:  # type: ignore[override]
        return read_only(self._content.background)

    @property
    def names(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self._names.channels

    @property
    def _outline(self) -> Outline:
        return self._names

    @property
    def _free(self) -> tuple[str, ...]:
        outline, content = self._names, self._content
        if not outline.floating:
            return ()
        if isinstance(content, Processes) or checks.traced(content.parameters.free):
            return outline.free
        free = np.asarray(content.parameters.free)[list(outline.theta)]
        return tuple(outline.parameters[i] for i in np.flatnonzero(free))

    def _valid_origin(self) -> Origin | None:
        if isinstance(self._content, Processes):
            return Origin(self._description(), self._joint())
        return self._origin if self._origin.describes(self._content) else None

    def _description(self) -> Description:
        if isinstance(self._content, Processes):
            return in_float64(self._content).describe(self.names)
        if (origin := self._valid_origin()) is None:
            raise ValueError(
                "this model's arrays are traced or were changed, so it cannot be taken apart; call"
                " select and combine first, and pass their result to jax.jit or jax.vmap"
            )
        places = zip(self._names.parameters, self._names.theta, strict=True)
        start = (origin.joint or self._content).parameters.start
        held = {name: start[place] for name, place in places if name in origin.frozen}
        return editing.frozen(origin.description, held)

    def _frozen(self, values: Mapping[str, AnyArray | None]) -> "SharedModel":
        joint, outline = freezing.frozen(self._joint(), self._names, values)
        joint = spoiled(joint, checks.failures(self._faults(needs_signal=False), self.names))
        origin = self._valid_origin()
        if origin is not None:
            origin = replace(origin, joint=joint, frozen=origin.frozen.union(values))
        model = SharedModel(joint, outline, origin)
        model._check()
        return model

    def _build(self) -> Joint:
        if isinstance(self._content, Processes):
            return lay_out(self._description())[0]
        return in_float64(self._content)

    def _find_faults(self) -> Iterator[checks.Fault]:
        # A file may give a channel a negative signal, from interference or from event weights.
        signal, background = (namespace(x).abs(x) for x in (self.signal, self.background))
        if isinstance(self._content, Processes):
            yield from renewed(self._content).faults()
        totals = {"signal": signal, "background": background, "background_sigma": 0 * background}
        yield from checks.model_faults(totals, "truncated_normal")
        if isinstance(self._content, Joint):
            spread = self._content.spread.sum(axis=0)
            hint = "a nuisance's effect there is so large that it overflows"
            yield checks.Fault("the uncertainty", spread, ~(spread < np.inf), hint)

    def __repr__(self) -> str:
        outline = self._names
        lists = {
            "channels": outline.channels or (),
            "signal": outline.signals,
            "background": outline.backgrounds,
            "nuisances": [f"{name} ({kind})" for name, kind in outline.labels],
        }
        if self._settled and isinstance(self._content, Joint):
            lists["frozen"] = [f"{name} = {value:g}" for name, value in self._held().items()]
        size = outline.size
        lines = [f"Model of {size} channel{'s' * (size != 1)} with shared uncertainties"]
        lines += [
            f"  {title + ':':<12}{abridged(names)}" for title, names in lists.items() if names
        ]
        return "\n".join(lines)


def shared_model(
    description: Description, rooms: Rooms | None = None, bad: AnyArray | bool = False
) -> SharedModel:
    """Laid out, but not checked."""
    kept = None if description.kept is None else description.kept.tobytes()
    sizes = tuple(len(region.channels) for region in description.regions)
    with own_settings():
        room = Room() if rooms is None else rooms.setdefault((sizes, kept), Room())
        joint, outline = lay_out(description, room)
        joint = spoiled(joint, bad)
    return SharedModel(joint, outline, Origin(description, joint, rooms))


def from_description(
    description: Description, rooms: Rooms | None = None, bad: AnyArray | bool = False
) -> Model:
    """The checked model. Without parameters it is one of independent channels, which are quicker.

    It is padded to the largest that `rooms` has seen with the same channels.
    """
    size = sum(len(region.channels) for region in description.regions)
    size = size if description.kept is None else int(description.kept.sum())
    if description.parameters or description.per_channel:
        check_size(size)
    model = shared_model(description, rooms, bad)
    model._check()
    if not model._settled or model._joint().size or (model.signal < 0).any():
        return model
    plain = independent_model(model.signal, model.background, names=model.names)
    vars(plain).update(_named=model)
    return plain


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
    counts = [source.max_count for source in sources]
    most = None if None in counts else max(count or 0 for count in counts)
    model = object.__new__(Model)
    model._fill(arrays, sources[0].prior, names, most, correlation)
    widths = [vars(source)["_width"] for source in sources]
    if vars(model)["_width"] is None and None not in widths:
        vars(model).update(_width=max(widths))
    if not any(source._channels().smeared for source in sources):
        vars(model).update(_smeared=False)
    return model


def channel_names(names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != size:
        raise ValueError(f"names has length {len(names)}; give one for each of {size} channels")
    return names


def own_width(model: Model, s: float = 0.0, observed: np.ndarray | None = None) -> int | None:
    """The table width that the model's values ask for, or None if they are traced."""
    if model.max_count is not None:
        return max(model.max_count + 1, 4)
    signal, b, sigma, smear = (checks.known(getattr(model, name)) for name in ARRAYS)
    if b is None or sigma is None:
        return vars(model).get("_width")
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

"""The model that the user builds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.layout import width_for
from gpjax._likelihood.priors import PRIORS
from gpjax._model import checks, histograms, independent
from gpjax._model import correlation as correlations
from gpjax._model.tree import Tree, channel_count, read_only
from gpjax._numerics.arrays import in_float64

Numbers = ArrayLike | Sequence[Any]

ARRAYS = ("signal", "background", "background_sigma", "signal_sigma")
_STATIC = ("prior", "names", "max_count", "_width", "_smeared", "_binning")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(Tree):
    """Channels that each expect s × `signal` plus `background` ± `background_sigma`.

    Each array has one entry per channel, and scalars broadcast. `signal` is per unit of s, and
    `signal_sigma` is its absolute error. `prior` is "truncated_normal", "normal", "gamma" or
    "lognormal". `max_count` is the largest count that the tables hold; it is needed only where
    the background is traced. The channels are independent, unless `correlation` gives the
    matrix that joins their backgrounds.

    >>> gpjax.Model([0.034, 0.019], [6.7, 5.0], [2.0, 1.7]).background
    array([6.7, 5. ])
    """

    signal: Any
    background: Any
    background_sigma: Any
    signal_sigma: Any
    prior: str
    names: tuple[str, ...] | None
    max_count: int | None
    correlation: Any
    _binning: ClassVar[histograms.Binning | None] = None
    _settled: ClassVar[bool] = False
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
        checks.one_of("prior", prior, tuple(PRIORS))
        if max_count is not None:
            max_count = checks.whole_number("max_count", max_count, 1, int(checks.MAX_OBSERVED))
        given = zip(ARRAYS, (signal, background, background_sigma, signal_sigma), strict=True)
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
    def from_histograms(cls, signal: Any, background: Any, **options: Any) -> "Model":
        """One channel for each bin of two UHI histograms, with errors from their variances.

        Flow bins are left out. `options` are `Model`'s, and may replace either error.
        """
        model = cls(**histograms.model_arguments(signal, background, options))
        vars(model).update(_binning=histograms.binning(signal))
        return model

    @staticmethod
    def from_processes(
        signal: Mapping[str, Numbers],
        background: Mapping[str, Numbers],
        nuisances: Mapping[str, Any] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> "Model":
        """Named processes, each with a yield per channel, and `gpjax.nuisances` that move them.

        >>> lumi = gpjax.nuisances.Scale({"ggH": 1.025, "WW": 1.025})
        >>> background = {"WW": [7.6, 4.9], "top": [0.8, 0.4]}
        >>> gpjax.Model.from_processes({"ggH": [4.4, 3.0]}, background, {"lumi": lumi}).background
        array([8.4, 5.3])
        """
        from gpjax._model.shared import from_processes  # It subclasses this class.

        return from_processes(signal, background, nuisances, names)

    @property
    def _shared(self) -> bool:
        """Whether an uncertainty may move several channels."""
        return self.correlation is not None

    @property
    def _free(self) -> tuple[str, ...]:
        """The names of the factors that have no prior."""
        return ()

    def _channels(self) -> Channels:
        arrays = in_float64([getattr(self, name) for name in ARRAYS])
        smear = arrays[-1]
        smeared = vars(self)["_smeared"] or (not checks.traced(smear) and bool(smear.any()))
        return Channels(*arrays, prior=self.prior, smeared=smeared)  # type: ignore[misc]

    def _joint(self) -> Joint:
        """In NumPy where the values are known. Traced ones need JAX's 64-bit mode to be on."""
        if not self._settled:
            return self._build()
        if "_built" not in vars(self):
            vars(self).update(_built=self._build())
        return vars(self)["_built"]

    def _faults(self) -> Iterator[checks.Fault]:
        """The checks that the model's values have yet to pass."""
        return iter(()) if self._settled else self._find_faults()

    def _check(self) -> None:
        checks.failures(self._find_faults(), self.names)
        self._settle()

    def _settle(self) -> None:
        """Known values that have passed their checks cannot change, so they need no more work."""
        vars(self).update(_settled=not any(map(checks.traced, jax.tree.leaves(self))))

    def _build(self) -> Joint:
        return independent.joint(self._channels(), in_float64(self.correlation))

    def _find_faults(self) -> Iterator[checks.Fault]:
        yield from checks.model_faults({name: getattr(self, name) for name in ARRAYS}, self.prior)
        if self.correlation is not None:
            yield from correlations.faults(self.correlation)

    def __repr__(self) -> str:
        shown = [*ARRAYS, "prior", "names", "max_count"] + ["correlation"] * self._shared
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({listed})"


def channel_names(names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != size:
        raise ValueError(f"names has length {len(names)}; give one for each of {size} channels")
    return names


def own_width(model: Model, s: float = 0.0, observed: np.ndarray | None = None) -> int | None:
    """The table width that the model's values ask for, or None if they are out of sight."""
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

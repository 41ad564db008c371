"""Check a call's arguments. Known values raise; traced ones are judged at run time."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from jax import Array

from gpjax._api.data import Data
from gpjax._api.parameters import Named
from gpjax._api.remarks import ChannelsLeftOut
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.objective import FAINT
from gpjax._methods.profile.statistic import Profile
from gpjax._model import checks
from gpjax._model.model import ARRAYS, DescribedModel, Model, Numbers
from gpjax._notices import Refusal, warn
from gpjax._numerics.arrays import AnyArray, in_float64, namespace

_USE_PROFILE = (
    "use the profile statistic, by method=gpjax.Asymptotic() or"
    ' Toys(n, key, statistic="profile"), or in fit by statistic="profile"'
)


def needs_profile(reason: str) -> Refusal:
    return Refusal(reason, _USE_PROFILE, "add --asymptotic, or --statistic profile --toys 10000")


class Arguments:
    """Each method returns an argument in float64, and adds its traced faults to `bad`."""

    def __init__(
        self, model: Model, statistic: str = "marginal", needs_signal: bool = True
    ) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"model is a {type(model).__name__}; build one with gpjax.Model")
        if np.ndim(model.signal) != 1 or np.shape(model.signal) != np.shape(model.background):
            raise ValueError(
                "model must hold one value per channel; use jax.vmap for a batch of models"
            )
        self.statistic = statistic
        self.model, self.bad = model, checks.failures(model._faults(needs_signal), model.names)
        self.auxiliary: AnyArray | None = None
        if statistic != "profile":
            self._check_marginal()
        if not model._shared and not model._channels().smeared:
            # A model that was built without signal_sigma has no code for one.
            self.bad = self.bad | (model._channels().signal_sigma != 0).any()

    def _check_marginal(self) -> None:
        model = self.model
        if model._parametrised:
            raise needs_profile("the marginal likelihood needs one strength that scales the signal")
        if model._free:
            raise needs_profile(
                f"the factor {model._free[0]!r} is free, with no prior to integrate over"
            )
        self.bad = self.bad | checks.failures(model._marginal_faults(), model.names)
        if isinstance(model, DescribedModel):
            s = model.pois[0]
            limited = s.frozen | (s.lower > 0) | (s.upper < np.inf)
            if checks.known(limited):
                raise needs_profile(
                    "the marginal likelihood takes every s ≥ 0, but s has bounds or is frozen"
                )
            self.bad = self.bad | limited

    def _take(self, x: Array, faults: Iterator[checks.Fault]) -> Array:
        self.bad = self.bad | checks.failures(faults, self.model.names)
        return x

    def observed(
        self,
        value: Numbers | Data | None,
        batch: bool = False,
        whole: bool = True,
        keep_impossible: bool = False,
    ) -> Array:
        """Counts [channels], or [..., channels] if a `batch` is allowed."""
        if value is None:
            raise ValueError("observed is None; a blind analysis has only expected_limit")
        if isinstance(value, Data):
            if self.statistic != "profile":
                raise needs_profile("the marginal likelihood has priors, and no auxiliary data")
            self.auxiliary, value = self._auxiliary(value.auxiliary), value.counts
        value = self.model._flat("observed", value)
        n, size = real("observed", value), len(self.model.signal)
        n = n.reshape(n.shape or (1,))
        if n.shape[-1] != size:
            raise ValueError(
                f"observed has length {n.shape[-1]}; give one count for each of {size} channels"
            )
        if n.ndim > 1 and not batch:
            raise ValueError(
                f"observed has shape {n.shape}; give one count per channel,"
                " and use jax.vmap for batches"
            )
        if (masked := self.model._masked) is not None:
            n = namespace(masked, n).where(masked, 0.0, n)
        n = self._take(n, checks.count_faults(n, whole))
        return n if keep_impossible else self._without_impossible(n)

    def observed_or_blind(self, value: Numbers | Data | None) -> Array:
        """Counts for the profile statistic. Where they are NaN, it takes the nominal background."""
        if value is None:
            return cast(Array, np.full(len(self.model.signal), np.nan))
        return self.observed(value, whole=False)

    def _auxiliary(self, value: Numbers) -> AnyArray:
        """In the order of θ."""
        given, named, joint = real("auxiliary", value), Named.of(self.model), self.model._joint()
        if given.shape != (len(named.names),):
            raise ValueError(
                f"auxiliary has shape {given.shape}; give one value for each of the"
                f" {len(named.names)} names of the Likelihood, and use jax.vmap for batches"
            )
        p, xp = joint.parameters, namespace(given, joint)
        own = xp.concatenate([np.zeros(1), p.auxiliary])
        values = xp.where(joint.unconstrained, own, named.in_x(given, own))[1:]
        wrong = ~xp.isfinite(values) | (p.poisson & (values < 0))
        hint = "it must be finite, and a count must not be negative"
        shown = xp.where(wrong, values, 0.0).sum()
        fault = checks.Fault("auxiliary", shown, wrong.any(), hint, per_channel=False)
        return self._take(values, iter([fault]))

    def data(self, value: Numbers | Data | None) -> DataSets:
        """The counts with their auxiliary data, for a profile fit."""
        return DataSets(self.observed(value, whole=False), self._own_auxiliary())

    def _own_auxiliary(self) -> Array:
        own = self.model._joint().parameters.auxiliary
        return own if self.auxiliary is None else cast(Array, self.auxiliary)

    def place(self, parameter: str | None) -> int:
        """The place in x of a parameter that floats: by default the only one of interest."""
        named, fixed = Named.of(self.model), self.model._joint().fixed
        name = named.default(fixed) if parameter is None else parameter
        place = named.place(name)
        if checks.known(fixed[place]):
            raise ValueError(f"the parameter {name!r} is frozen; use a model in which it floats")
        self.bad = self.bad | fixed[place]
        return place

    def profile(self, parameter: str | None) -> Profile | None:
        """What a limit tests, once `observed` is checked. It is None for another statistic."""
        if self.statistic != "profile":
            if parameter not in (None, "s"):
                raise needs_profile(
                    f"parameter is {parameter!r:.80}, but this statistic tests only s"
                )
            return None
        return self.tested(parameter)

    def tested(self, parameter: str | None) -> Profile:
        """The `profile` of a call that has no other statistic."""
        place, joint = self.place(parameter), self.model._joint()
        if place not in joint.pois and parameter not in self.model.groups["free"]:
            raise ValueError(
                f"the parameter {parameter!r} has a constraint, so zero is no background"
                " hypothesis; use likelihood_interval for it"
            )
        return Profile.of(joint, self._own_auxiliary(), place)

    def _without_impossible(self, counts: Array) -> Array:
        """An event where nothing is expected says nothing about s, and would fail every fit."""
        model = self.model
        empty: Array | bool
        if model._shared:
            empty = model._joint().yields.always_empty()
        else:
            empty = sum(abs(getattr(model, name)) for name in ARRAYS) == 0
        impossible = empty & (counts > 0)
        if (seen := checks.known(impossible)) is None:
            # The marginal likelihood ratio of independent channels leaves them out itself. It sizes
            # its tables by the counts, so these must stay known if they are.
            if not model._shared and self.statistic == "marginal" and not checks.traced(counts):
                return counts
        elif seen.any():
            # Asimov data have what a template's floor expects, which is no event.
            events = np.asarray(checks.known(impossible & (counts > FAINT)))
            at = np.flatnonzero(events.reshape(-1, seen.shape[-1]).any(axis=0))
            if len(at):
                warn(ChannelsLeftOut(tuple(model.names[i] if model.names else int(i) for i in at)))
        else:
            return counts
        return namespace(impossible, counts).where(impossible, 0.0, counts)

    def s(self, value: Numbers, positive: bool = False, scales_signal: bool = True) -> Array:
        s = real("s", value)
        signal, background = in_float64((self.model.signal, self.model.background))
        signal = signal * (scales_signal and not self.model._parametrised)
        return self._take(s, checks.s_faults(s, signal, background, positive))

    def cl(self, value: Numbers) -> Array:
        cl = scalar("cl", value)
        return self._take(cl, checks.cl_faults(cl))

    def sigmas(self, value: Numbers) -> Array:
        sigmas = real("sigmas", value)
        return self._take(sigmas, checks.sigma_faults(sigmas))

    def past_max_count(self, counts: Array) -> Array | np.bool:
        most = self.model.max_count
        return np.False_ if most is None else (counts > most).any(axis=-1)


def real(name: str, value: Numbers) -> Array:
    return cast(Array, checks.array(name, value).astype(float))


def scalar(name: str, value: Numbers) -> Array:
    x = real(name, value)
    if x.ndim:
        raise ValueError(
            f"{name} has shape {x.shape}; give one number, and use jax.vmap for several"
        )
    return x

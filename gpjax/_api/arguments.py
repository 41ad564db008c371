"""Check a call's arguments. Known values raise; traced ones are judged at run time."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from jax import Array

from gpjax._api.remarks import ChannelsLeftOut
from gpjax._model import checks, histograms
from gpjax._model.model import ARRAYS, Model, Numbers
from gpjax._notices import warn
from gpjax._numerics.arrays import in_float64, namespace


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
        if model._free and statistic != "profile":
            raise ValueError(
                f"the factor {model._free[0]!r} is free, with no prior to integrate over; use the"
                " profile statistic, by method=gpjax.Asymptotic() or"
                ' Toys(n, key, statistic="profile"), or in fit by statistic="profile"'
            )
        self.statistic = statistic
        self.model, self.bad = model, checks.failures(model._faults(needs_signal), model.names)
        if not model._shared and not model._channels().smeared:
            # A model that was built without signal_sigma has no code for one.
            self.bad = self.bad | (model.signal_sigma != 0).any()

    def _take(self, x: Array, faults: Iterator[checks.Fault]) -> Array:
        self.bad = self.bad | checks.failures(faults, self.model.names)
        return x

    def observed(
        self,
        value: Numbers | None,
        batch: bool = False,
        whole: bool = True,
        keep_impossible: bool = False,
    ) -> Array:
        """Counts [channels], or [..., channels] if a `batch` is allowed."""
        if value is None:
            raise ValueError("observed is None; a blind analysis has only expected_limit")
        if histograms.is_histogram(value):
            value = histograms.contents("observed", value, self.model._binning)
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
        n = self._take(n, checks.count_faults(n, whole))
        return n if keep_impossible else self._without_impossible(n)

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
            # The paper's Q of independent channels leaves them out itself. It sizes its tables by
            # the counts, so these must stay known if they are.
            if not model._shared and self.statistic == "marginal" and not checks.traced(counts):
                return counts
        elif seen.any():
            at = np.flatnonzero(seen.reshape(-1, seen.shape[-1]).any(axis=0))
            warn(ChannelsLeftOut(tuple(model.names[i] if model.names else int(i) for i in at)))
            return namespace(counts).where(seen > 0, 0.0, counts)
        else:
            return counts
        return namespace(impossible, counts).where(impossible, 0.0, counts)

    def s(self, value: Numbers, positive: bool = False) -> Array:
        s = real("s", value)
        signal, background = in_float64((self.model.signal, self.model.background))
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

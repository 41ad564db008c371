"""Check a call's arguments. Known values raise; traced ones are judged at run time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpjax._model import checks, histograms
from gpjax._model.model import Model
from gpjax._numerics.arrays import in_float64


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
        self.model, self.bad = model, checks.failures(model._faults(needs_signal), model.names)
        if not model._shared and not model._channels().smeared:
            # A model that was built without signal_sigma has no code for one.
            self.bad = self.bad | (model.signal_sigma != 0).any()

    def _take(self, x: Any, faults: Iterator[checks.Fault]) -> Any:
        self.bad = self.bad | checks.failures(faults, self.model.names)
        return x

    def observed(self, value: Any, batch: bool = False, whole: bool = True) -> Any:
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
        return self._take(n, checks.count_faults(n, whole))

    def s(self, value: Any, positive: bool = False) -> Any:
        s = real("s", value)
        signal, background = in_float64((self.model.signal, self.model.background))
        return self._take(s, checks.s_faults(s, signal, background, positive))

    def cl(self, value: Any) -> Any:
        cl = scalar("cl", value)
        return self._take(cl, checks.cl_faults(cl))

    def sigmas(self, value: Any) -> Any:
        sigmas = real("sigmas", value)
        return self._take(sigmas, checks.sigma_faults(sigmas))

    def past_max_count(self, counts: Any) -> Any:
        most = self.model.max_count
        return np.False_ if most is None else (counts > most).any(axis=-1)


def real(name: str, value: Any) -> Any:
    return checks.array(name, value).astype(float)


def scalar(name: str, value: Any) -> Any:
    x = real(name, value)
    if x.ndim:
        raise ValueError(
            f"{name} has shape {x.shape}; give one number, and use jax.vmap for several"
        )
    return x

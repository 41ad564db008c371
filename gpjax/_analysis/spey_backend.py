"""A back end for spey, which loads this file by its entry point. Nothing else imports it."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from spey import BackendBase, ExpectationType
from spey.base import ModelConfig

import gpjax

_OBSERVED = ExpectationType.observed


class SpeyBackend(BackendBase):
    """A workspace and a signal's patch, as spey-pyhf's `pyhf` back end takes them.

    gpjax makes the fits, and ignores spey's `init_pars` and `par_bounds`. The nll is measured from
    the saturated model's. As a vector, data are the counts and then `Data.auxiliary`.

    Arguments:
        signal_patch: The JSON patch that adds the signal.
        background_only_model: The workspace, or its file.
    """

    name = "gpjax"
    version = gpjax.__version__
    author = "gpjax"
    spey_requires = ">=0.2.7,<0.3.0"

    def __init__(self, signal_patch: list[dict], background_only_model: dict | str | Path) -> None:
        workspace = background_only_model
        if not isinstance(workspace, dict):
            workspace = json.loads(Path(workspace).read_bytes())
        self.model, self._observed = gpjax.read(workspace, patch=signal_patch)
        self._likelihood = gpjax.Likelihood(self.model)
        self._nominal = _nominal_counts(workspace, self.model)
        self._asimov_sets: dict[tuple[bool, float], gpjax.Data] = {}

    @property
    def is_alive(self) -> bool:
        return bool(np.any(np.asarray(self.model.signal) > 0))

    def config(
        self, allow_negative_signal: bool = True, poi_upper_bound: float = 10
    ) -> ModelConfig:
        signal, background = np.asarray(self.model.signal), np.asarray(self.model.background)
        lowest = -np.min(background[signal > 0] / signal[signal > 0], initial=math.inf)
        own = self._likelihood
        start, lower, upper, frozen = (
            np.asarray(x).tolist() for x in (own.start, own.lower, own.upper, own.frozen)
        )
        lower[0], upper[0] = lowest if allow_negative_signal else 0.0, poi_upper_bound
        bounds = list(zip(lower, upper, strict=True))
        return ModelConfig(0, lowest, start, bounds, list(own.names), frozen)

    def get_logpdf_func(
        self, expected: ExpectationType = _OBSERVED, data: ArrayLike | None = None
    ) -> Callable[[np.ndarray], float]:
        given = self._data(expected, data)
        return lambda point: -float(self._likelihood.nll(point, given))

    def expected_data(self, pars: list[float]) -> list[float]:
        asimov = self._likelihood.asimov(pars)
        return np.concatenate([asimov.counts, asimov.auxiliary]).tolist()

    def negative_loglikelihood(
        self,
        poi_test: float = 1.0,
        expected: ExpectationType = _OBSERVED,
        data: ArrayLike | None = None,
        **options: Any,
    ) -> float | tuple[float, np.ndarray]:
        return self._held(self._data(expected, data), poi_test, **options)

    def asimov_negative_loglikelihood(
        self,
        poi_test: float = 1.0,
        expected: ExpectationType = _OBSERVED,
        test_statistics: str = "qtilde",
        **options: Any,
    ) -> float | tuple[float, np.ndarray]:
        return self._held(self._asimov(expected, test_statistics), poi_test, **options)

    def minimize_negative_loglikelihood(
        self,
        expected: ExpectationType = _OBSERVED,
        allow_negative_signal: bool = True,
        data: ArrayLike | None = None,
        **options: Any,
    ) -> tuple[float, float]:
        return self._best(self._data(expected, data), allow_negative_signal, **options)

    def minimize_asimov_negative_loglikelihood(
        self, expected: ExpectationType = _OBSERVED, test_statistics: str = "qtilde", **options: Any
    ) -> tuple[float, float]:
        asimov = self._asimov(expected, test_statistics)
        return self._best(asimov, test_statistics in ("q", "qmu"), **options)

    def _data(self, expected: ExpectationType, data: ArrayLike | None) -> Any:
        if data is not None:
            return gpjax.Data(*np.split(np.asarray(data, float), [len(self._nominal)]))
        return self._nominal if expected == ExpectationType.apriori else self._observed

    def _asimov(self, expected: ExpectationType, statistic: str) -> gpjax.Data:
        key = expected == ExpectationType.apriori, 1.0 if statistic == "q0" else 0.0
        if key not in self._asimov_sets:
            point = self._fit(self._data(expected, None), key[1])[1]
            self._asimov_sets[key] = self._likelihood.asimov(point)
        return self._asimov_sets[key]

    def _held(
        self, data: Any, s: float | dict, return_parameters: bool = False, **_: Any
    ) -> float | tuple[float, np.ndarray]:
        if isinstance(s, dict):
            raise NotImplementedError("spey's own optimiser holds several parameters")
        found = self._fit(data, float(s))
        return found if return_parameters else found[0]

    def _best(self, data: Any, may_be_negative: bool, **options: Any) -> tuple[float, float]:
        if any(options.get(key) is not None for key in ("poi_indices", "fixed_poi_value")):
            raise NotImplementedError("spey's own optimiser holds and returns other parameters")
        if may_be_negative:
            nll, point = self._fit(data, None)
            return float(point[0]), nll
        s = float(gpjax.fit(self.model, data, statistic="profile").value)
        return s, self._fit(data, s)[0]

    def _fit(self, data: Any, s: float | None) -> tuple[float, np.ndarray]:
        """The least nll and its point. spey would take a NaN for a signal that is not excluded."""
        fit = gpjax.postfit(self.model, data, s=s)
        point, status = np.asarray(fit.value), gpjax.Status(int(fit.status))
        if status == gpjax.Status.OK:
            return float(self._likelihood.nll(point, data)), point
        if s is not None and s < self.config().minimum_poi:
            return math.inf, point
        where = "s floating" if s is None else f"s = {s:g}"
        raise RuntimeError(f"the fit with {where} gave {status.name}; its warning says why")


def _nominal_counts(workspace: dict, model: gpjax.Model) -> np.ndarray:
    """spey's a-priori data: the sum of the samples as the workspace lists them, without factors."""
    counts = dict(zip(model.names or (), np.asarray(model.background), strict=True))
    for channel in workspace["channels"]:
        totals = np.sum([sample["data"] for sample in channel["samples"]], axis=0)
        for i, total in enumerate(totals):
            counts[f"{channel['name']}[{i}]" if len(totals) > 1 else channel["name"]] = total
    return np.array([max(counts[name], 0.0) for name in model.names or ()])

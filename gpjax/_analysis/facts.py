"""What an analysis needs to know of a model, beyond its public attributes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import gpjax
from gpjax._api.arguments import Arguments
from gpjax._model.checks import Numbers, known
from gpjax._model.constraints import GAMMA, POISSON
from gpjax._model.model import padded as padded
from gpjax._model.names import abridged
from gpjax._notices import Refusal
from gpjax._numerics.settings import own_settings

# A model and its counts: an array, a `Data`, or None if blind. `blinding` hides some of an array.
Analysis = tuple[gpjax.Model, Any]


def checked(model: gpjax.Model, observed: Numbers | gpjax.Data | None) -> Analysis:
    """With the counts as an array, which is NaN where a NumPy masked array hides them."""
    hidden = np.ma.getmaskarray(observed) if isinstance(observed, np.ma.MaskedArray) else np.False_
    with own_settings():
        arguments = Arguments(model, "profile", needs_signal=False)
        if observed is None or hidden.all():
            return model, None
        given = observed.filled(0) if isinstance(observed, np.ma.MaskedArray) else observed
        counts = np.asarray(arguments.observed(given, whole=False, keep_impossible=True))
    if isinstance(given, gpjax.Data):
        return model, given
    if masked(model).any():
        # A fit ignores these counts, but a figure shows them.
        counts = np.nan_to_num(np.ravel(np.asarray(model._flat("observed", given), float)))
    return model, np.where(hidden, np.nan, counts)


def marginal_refusal(model: gpjax.Model) -> str | None:
    """Why the marginal likelihood does not take the model, if it does not."""
    try:
        with own_settings():
            Arguments(model, "marginal", needs_signal=False)
    except Refusal as refusal:
        return refusal.reason
    return None


def channel_names(model: gpjax.Model) -> list[str]:
    return list(model.names or map(str, range(len(model.signal))))


def floating_pois(model: gpjax.Model) -> list[str]:
    """Those that are not known to be frozen."""
    if type(model) is gpjax.Model:
        return ["s"]  # It has nothing frozen, and may be too large to lay out.
    return [p.name for p in model.pois if not known(p.frozen)]


def tested_name(model: gpjax.Model, parameter: str | None = None) -> str:
    """The name of the parameter that a result is about: the one given, or the only candidate."""
    if parameter is not None:
        check_floats(model, parameter)
        return parameter
    if len(names := floating_pois(model)) == 1:
        return names[0]
    if not names:
        raise Refusal(
            "every parameter of interest is frozen",
            "let one float, or name a free factor with parameter=",
            "let one float, or name a free factor with --parameter",
        )
    raise Refusal(
        f"the model has {len(names)} parameters of interest: {abridged(names)}",
        "choose one with parameter=",
        "choose one with --parameter",
    )


def check_floats(model: gpjax.Model, name: str) -> None:
    by_name = {p.name: p for p in (*model.parameters, *model.pois)}
    if name not in by_name:
        listed = abridged(list(dict.fromkeys([*floating_pois(model), *free_factors(model)])))
        raise ValueError(
            f"the model has no parameter {name!r:.80}; those of interest and the free factors are"
            f" {listed}"
        )
    if known(by_name[name].frozen):
        raise ValueError(f"the parameter {name!r} is frozen, so no result can be about it")


def fit_at(
    model: gpjax.Model, observed: Numbers | gpjax.Data, name: str, value: ArrayLike
) -> gpjax.PostFit:
    """With that parameter held at the value. Any other of interest floats."""
    if name == "s" and not is_parametrised(model):
        return gpjax.postfit(model, observed, s=value)
    return gpjax.postfit(model.freeze({name: value}), observed)


def constraint_curvatures(model: gpjax.Model, values: Array) -> Array:
    """The second derivative of each constraint's -log L, at those values of `model.parameters`."""
    sigma = jnp.array([np.inf if p.sigma is None else p.sigma for p in model.parameters])
    counted = np.isin(model._outline.kinds, (POISSON, GAMMA))
    count = model._joint().parameters.auxiliary[model._index().theta]
    return jnp.where(counted, count / jnp.where(values > 0, values, 1.0) ** 2, 1 / sigma**2)


def is_parametrised(model: gpjax.Model) -> bool:
    return model._parametrised


def has_signal(model: gpjax.Model) -> bool:
    return model._has_signal


def sets_limit(model: gpjax.Model, parameter: str | None) -> bool:
    """Whether there is a signal, and one parameter to test."""
    return has_signal(model) and (parameter is not None or len(floating_pois(model)) == 1)


def has_no_acceptance(model: gpjax.Model) -> bool:
    """Whether the signal is zero in every channel."""
    return not (has_signal(model) or np.any(model.signal))


def masked(model: gpjax.Model) -> np.ndarray:
    """Whether fits ignore each channel."""
    return np.zeros(len(model.signal), bool) if model._masked is None else np.asarray(model._masked)


def is_shared(model: gpjax.Model) -> bool:
    """Whether an uncertainty may move several channels."""
    return model._shared


def free_factors(model: gpjax.Model) -> tuple[str, ...]:
    """Those that are not frozen."""
    return model._free


def frozen_values(model: gpjax.Model) -> dict[str, float]:
    return model._held()


def contents(model: gpjax.Model) -> dict[str, list[str]]:
    """The names of the processes and the nuisances, by their part in the model."""
    outline = model._outline
    return {
        "interest": [p.name for p in model.pois] if is_parametrised(model) else [],
        "signal": list(outline.signals),
        "background": list(outline.backgrounds),
        "nuisances": [f"{name} ({kind})" for name, kind in outline.labels],
    }


def region_sizes(model: gpjax.Model) -> dict[str, int]:
    """The number of channels in each histogram or counting channel."""
    return {name: run.stop - run.start for name, run in model._index().regions}


def axes(model: gpjax.Model) -> dict[str, tuple[np.ndarray, str]]:
    """The edges and the label of each histogram that has them."""
    if type(model) is gpjax.Model:
        return {}
    with own_settings():
        regions = model._description().regions
    sizes = region_sizes(model)
    return {
        x.name: (np.array(x.edges), x.label)
        for x in regions
        if x.name and x.edges is not None and len(x.edges) - 1 == sizes.get(x.name)
    }


def toy_cost(model: gpjax.Model) -> int:
    """A number to which the time of a toy's fit is roughly proportional."""
    # s and each channel's own parameters cost about as much as three shared ones.
    shared = 3 + len(model.parameters) - len(model.groups["per_channel"])
    return shared * len(model.signal)

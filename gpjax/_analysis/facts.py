"""What an analysis needs to know of a model, beyond its public attributes."""

import numpy as np

import gpjax
from gpjax._api.arguments import Arguments
from gpjax._model.checks import Numbers
from gpjax._model.model import padded as padded
from gpjax._numerics.settings import own_settings

Analysis = tuple[gpjax.Model, np.ndarray | None]


def checked(model: gpjax.Model, observed: Numbers | None) -> Analysis:
    """With the counts as an array, in whatever form a caller gave them."""
    with own_settings():
        arguments = Arguments(model, "profile", needs_signal=False)
        if observed is None:
            return model, None
        return model, np.asarray(arguments.observed(observed, whole=False, keep_impossible=True))


def channel_names(model: gpjax.Model) -> list[str]:
    return list(model.names or map(str, range(len(model.signal))))


def tested_name(model: gpjax.Model, parameter: str | None = None) -> str:
    """The name of the parameter that a limit is set on."""
    return parameter or "s"


def has_signal(model: gpjax.Model) -> bool:
    return model._has_signal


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
        "signal": list(outline.signals),
        "background": list(outline.backgrounds),
        "nuisances": [f"{name} ({kind})" for name, kind in outline.labels],
    }


def region_sizes(model: gpjax.Model) -> dict[str, int]:
    """The number of channels in each histogram or counting channel."""
    return {name: run.stop - run.start for name, run in model._index().regions}


def toy_cost(model: gpjax.Model) -> int:
    """A number to which the time of a toy's fit is roughly proportional."""
    # s and each channel's own parameters cost about as much as three shared ones.
    shared = 3 + len(model.parameters) - len(model.groups["per_channel"])
    return shared * len(model.signal)

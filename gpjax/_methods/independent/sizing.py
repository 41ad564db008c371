"""Choose a model's tables from whichever of its values are known."""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.layout import TOO_WIDE, Layout, bucket
from gpjax._model.checks import known
from gpjax._model.model import Model, own_width

# The numbers of channels that are compiled. Larger ones are rounded up by an eighth at most.
_SIZES = (1, 2, 3, 5, 8, 12, 16, 24, 32)


class Sized(NamedTuple):
    """The fields of a `Tabulated` calculator."""

    channels: Channels
    picked: np.ndarray
    layout: Layout
    bare: bool


def width(model: Model, observed: Any) -> int:
    """How many counts in a row would hold the model's, and `observed` if that is known."""
    own = own_width(model, observed=None if observed is None else known(observed))
    if own is None:
        raise ValueError(
            "this model's background is traced, so its tables cannot be sized; pass"
            " Model(..., max_count=N), with N well above any count that it can give"
        )
    return max(own, vars(model)["_width"] or 0)


def widened(model: Model, observed: Any) -> Model | None:
    """The model with the next wider tables, or None if it can have none."""
    if model._shared or model.max_count is not None or width(model, observed) >= TOO_WIDE:
        return None
    wider = copy.copy(model)
    vars(wider)["_width"] = bucket(width(model, observed) + 1)
    return wider


def sized(model: Model, observed: Any, reorder: bool) -> Sized:
    """If `reorder`, channels without signal are left out, and others added to round the number."""
    channels, needed = model._channels().pinned(), width(model, observed)
    silent, b, sigma = map(known, (channels.silent, model.background, model.background_sigma))
    picked = np.arange(len(channels.signal))
    if reorder:
        active = picked if silent is None else np.flatnonzero(silent == 0)
        # Three narrow channels cost little more than one, and then serve a whole mass scan.
        least = max(len(active), min(len(picked), 3) if needed <= 128 else 1)
        step = 1 << max(least.bit_length() - 4, 0)
        size = next((size for size in _SIZES if size >= least), -(-least // step) * step)
        picked = np.resize(active, size)
        channels = jax.tree.map(lambda x: x[picked] * (np.arange(size) < len(active)), channels)
    if b is None or sigma is None:
        stable, bare = model.prior == "normal", True
    else:
        heard = np.ones(len(b), bool) if silent is None else silent == 0
        stable = model.prior == "normal" or bool(np.all((b >= sigma**2)[heard]))
        bare = bool(np.any((b + sigma < 1e-40)[heard]))
    layout = Layout.of(channels, needed, fixed=model.max_count is not None, recursive=stable)
    return Sized(channels, picked, layout, bare)

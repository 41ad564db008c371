"""Choose the shape of a model's tables, from whichever of its values are not traced."""

from typing import NamedTuple

import jax
import numpy as np

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.layout import TOO_WIDE, Layout, bucket
from gpjax._likelihood.rows import layout_for
from gpjax._model.checks import known
from gpjax._model.model import Model, own_width
from gpjax._numerics.arrays import AnyArray

# The number of channels is rounded up to one of these, so that models share compiled code at the
# cost of some spare channels. The key is `Layout.grouped`. Larger numbers gain an eighth at most.
_SIZES = {False: (1, 2, 3, 5, 8, 12, 16, 24, 32), True: (1, 4, 8, 16, 32)}


class Sized(NamedTuple):
    """The fields of a `Tabulated` calculator."""

    channels: Channels
    picked: np.ndarray
    layout: Layout
    zero_background: bool


def width(model: Model, observed: AnyArray | None) -> int:
    """How many counts in a row would hold the model's, and `observed` if that is known."""
    own = own_width(model, observed=None if observed is None else known(observed))
    if own is None:
        raise ValueError(
            "this model's background is traced, so its tables cannot be sized; pass"
            " Model(..., max_count=N), with N well above any count that it can give"
        )
    return max(own, model._tables.width or 0)


def widened(model: Model, observed: AnyArray | None) -> Model | None:
    """The model with the next wider tables, or None if it can have none."""
    if model._shared or model.max_count is not None or width(model, observed) >= TOO_WIDE:
        return None
    return model._replace(_tables=model._tables._replace(width=bucket(width(model, observed) + 1)))


def sized(model: Model, observed: AnyArray | None, reorder: bool) -> Sized:
    """The tables' channels and layout.

    If `reorder`, channels without signal are left out, and empty ones added to round the number.
    """
    channels, needed = model._channels().for_tails(), width(model, observed)
    no_signal, b, sigma = map(known, (channels.no_signal, model.background, model.background_sigma))
    has_signal = np.ones(len(channels.signal), bool) if no_signal is None else no_signal == 0
    stable, zero_background = model.prior == "normal", True
    if b is not None and sigma is not None:
        stable = stable or bool(np.all((b >= sigma**2)[has_signal]))
        zero_background = bool(np.any((b + sigma < 1e-40)[has_signal]))

    def layout(size: int) -> Layout:
        fixed = model.max_count is not None
        return Layout.of(size, needed, channels.convolved, fixed, recursive=stable)

    if not reorder:
        return Sized(channels, np.arange(len(has_signal)), layout(len(has_signal)), zero_background)
    # Three narrow channels cost little more than one, and then serve a whole mass scan.
    active = np.flatnonzero(has_signal)
    least = max(len(active), min(len(has_signal), 3) if needed <= 128 else 1)
    size = _rounded(least, layout(_rounded(least, grouped=False)).grouped)
    picked = np.resize(active, size)
    channels = jax.tree.map(lambda x: x[picked] * (np.arange(size) < len(active)), channels)
    return Sized(channels, picked, layout(size), zero_background)


def likelihood_layout(model: Model, observed: AnyArray) -> Layout:
    """A likelihood needs no table, except that a convolution sums up to the count."""
    channels, counts = model._channels(), known(observed)
    if not channels.convolved:
        needed = model._tables.width or 1
    elif counts is not None:
        needed = bucket(counts.max(initial=0) + 1)
    else:
        needed = width(model, None)
    return layout_for(channels, needed, model.max_count)


def _rounded(least: int, grouped: bool) -> int:
    step = 1 << max(least.bit_length() - 4, 0)
    return next((size for size in _SIZES[grouped] if size >= least), -(-least // step) * step)

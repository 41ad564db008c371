"""The model as it was understood, printed before its results."""

import textwrap

import numpy as np

import gpjax
from gpjax._command import text
from gpjax._command.inputs import Inputs, channel_names
from gpjax._command.terminal import printable
from gpjax._numerics.arrays import AnyArray

# A longer list of channels is echoed by its two ends and its totals.
_MOST_ROWS, _AT_EACH_END = 30, 5


def echo(inputs: Inputs) -> str:
    """Paragraphs, with an empty line after each."""
    model = inputs.model
    channels = text.table(channel_rows(model, inputs.observed))
    if model.correlation is not None and len(model.signal) > 1:
        pairs = model.correlation[np.triu_indices(len(model.signal), 1)]
        channels += (
            f"\nThe backgrounds' correlations run from {pairs.min():.3g} to {pairs.max():.3g}."
        )
    paragraphs = (_outline(model), channels, text.labelled(inputs.lines()))
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def channel_rows(model: gpjax.Model, observed: np.ndarray | None) -> list[list[str]]:
    """A heading, and each channel's name and yields."""
    arrays = {"signal": model.signal, "background": model.background}
    if model.background_sigma is not None:
        arrays["background_sigma"] = model.background_sigma
        if model.signal_sigma.any():
            arrays["signal_sigma"] = model.signal_sigma
    if observed is not None:
        arrays["observed"] = observed
    # A table's numbers are shown as they were typed. Sums over processes need no more than six.
    digits = 6 if model.prior is None else 10

    def cell(value: AnyArray) -> str:
        x = float(value)
        return f"{x:.{digits if x % 1 else 10}g}"

    rows = [
        [name, *(cell(x[i]) for x in arrays.values())]
        for i, name in enumerate(channel_names(model))
    ]
    if (size := len(rows)) > _MOST_ROWS:
        totals = ["" if name.endswith("sigma") else cell(x.sum()) for name, x in arrays.items()]
        gap = [f"({size - 2 * _AT_EACH_END:,} more)"] + [""] * len(arrays)
        rows = [*rows[:_AT_EACH_END], gap, *rows[-_AT_EACH_END:]]
        rows.append([f"all {size:,} channels", *totals])
    return [["name", *arrays], *rows]


def _outline(model: gpjax.Model) -> str:
    """The processes and nuisances of a model that has them."""
    if model.prior is not None:
        return ""
    title, *lists = str(model).split("\n")
    lists = [printable(line) for line in lists if not line.lstrip().startswith("channels:")]
    wrapped = (textwrap.fill(line, text.WIDTH, subsequent_indent=" " * 14) for line in lists)
    return "\n".join([title, *wrapped])

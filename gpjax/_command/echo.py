"""The model as it was understood, printed before its results."""

import textwrap

import numpy as np

import gpjax
from gpjax._analysis import facts, text
from gpjax._analysis.words import channel_rows
from gpjax._command.inputs import Inputs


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


def _outline(model: gpjax.Model) -> str:
    """The processes and nuisances of a model that has them."""
    if model.prior is not None:
        return ""
    frozen = [f"{name} = {x:g}" for name, x in facts.frozen_values(model).items()]
    lists = (
        text.printable(f"  {title + ':':<11} {text.abridged(names)}")
        for title, names in (facts.contents(model) | {"frozen": frozen}).items()
        if names
    )
    title = f"Model of {text.counted(len(model.signal), 'channel')} with shared uncertainties"
    return "\n".join(
        [title, *(textwrap.fill(x, text.WIDTH, subsequent_indent=" " * 14) for x in lists)]
    )

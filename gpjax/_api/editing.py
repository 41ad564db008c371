"""New models from old: a selection of channels, a combination of parts, and a stack."""

import operator
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import numpy as np

from gpjax._formats.parts import read_parts
from gpjax._model import checks, correlation, editing, histograms, stacking
from gpjax._model.model import (
    ARRAYS,
    DescribedModel,
    Model,
    common_static,
    derived_model,
    from_description,
)
from gpjax._model.names import abridged, channel_labels, channels_matching, matches
from gpjax._model.tree import read_only
from gpjax._numerics.arrays import AnyArray, in_float64, namespace, renewed
from gpjax._numerics.settings import own_settings

Observed = histograms.Binned | None
Part = str | os.PathLike[str] | Mapping[str, Any] | tuple[Model, Observed]


def select(model: Model, observed: Observed, *channels: str) -> tuple[Model, AnyArray | None]:
    """Keep some of a model's channels. Their yields do not change.

    Arguments:
        model: Any model.
        observed: Its counts, or None if the analysis is blind.
        *channels: Each is a channel's name, a histogram's name for all its bins, or a shell
            pattern. Channels without names go by their numbers, as "0".

    Returns:
        The model and the counts of the matching channels, in their old order. Parameters that
        move none of them are left out.

    >>> model, observed = gpjax.read("examples/datacard.txt")
    >>> model, observed = gpjax.select(model, observed, "mu*", "control")
    >>> model.names, observed
    (('mumu', 'control'), array([ 7, 52]))
    """
    counts = _counts("observed", _checked("model", model), observed)
    if not channels:
        raise ValueError("select got no channel; give the names or patterns of those to keep")
    kept = channels_matching(channels, model._outline)
    smaller: Model
    with own_settings():
        if isinstance(model, DescribedModel):
            description = editing.selected(model._description(), kept)
            smaller = from_description(description, bad=model._bad(), like=model)
        else:
            names = channel_labels(model.names, len(model.signal))
            arrays = [in_float64(getattr(model, name))[kept] for name in ARRAYS]
            matrix = in_float64(model.correlation)
            matrix = None if matrix is None else matrix[np.ix_(kept, kept)]
            smaller = derived_model([model], arrays, [names[i] for i in kept], matrix)
        return smaller, None if counts is None else counts[..., kept]


def combine(
    parts: Sequence[Part] | Mapping[str, Part], *, separate: str | Sequence[str] = ()
) -> tuple[Model, AnyArray | None]:
    """Join searches or regions into one model, in which one s scales every signal.

    One name is one parameter, if its constraint is the same in every part. It takes the narrowest
    of their bounds. Per-channel parameters are never shared, but for a workspace's `shapefactor`.

    Arguments:
        parts: Files of any format, or `(model, observed)` pairs: a list, or a dict from their
            labels. A list's labels are "ch1", "ch2", and so on. A part may lack a signal.
        separate: Names, groups or shell patterns of parameters that each part keeps to itself,
            as `label/name`.

    Returns:
        The model, whose channels are called `label/channel`, and its counts. Those are None if
        any part is blind.

    >>> extra = gpjax.Model(0.8, 2.5, 0.4, names=["tau"]), [3]
    >>> model, observed = gpjax.combine({"old": "examples/datacard.txt", "new": extra})
    >>> model.names, observed
    (('old/ee', 'old/mumu', 'old/control', 'new/tau'), array([ 4,  7, 52,  3]))
    """
    given = read_parts(_labelled(parts), separate)
    pairs = {label: _pair(label, part) for label, part in given.items()}
    models = {label: model for label, (model, _) in pairs.items()}
    counts = [count for _, count in pairs.values() if count is not None]
    with own_settings():
        apart = _separate_names(separate, list(models.values()))
        whole = _independent(models)
        if whole is None or any(isinstance(part, DescribedModel) for part in models.values()):
            descriptions = {label: model._description() for label, model in models.items()}
            joined = editing.combined(descriptions, apart)
            if whole is not None:
                joined = replace(
                    whole._description(), masked=joined.masked, strength=joined.strength
                )
            bad = reduce(operator.or_, (model._bad() for model in models.values()))
            whole = from_description(joined, bad=bad, like=whole)
        if len(counts) < len(pairs):
            return whole, None
        if len({count.shape[:-1] for count in counts}) > 1:
            raise ValueError("the parts' counts differ in their leading axes; give one per channel")
        return whole, namespace(counts).concatenate(counts, axis=-1)


def stack(models: Sequence[Model]) -> Model:
    """Join models of the same channels into one with a leading axis, for `jax.vmap`.

    A process that one of them lacks is zero there. A parameter that it lacks is frozen, and moves
    nothing. Each keeps its own groups.

    Arguments:
        models: Models with the same channels, in the same order.

    Returns:
        A model whose every leaf has one more axis, at the front. It has the parameters of all.

    >>> gpjax.stack([gpjax.Model(1, [6.7, 5.0]), gpjax.Model(2, [6.7, 5.0], 1.5)]).signal
    array([[1., 1.],
           [2., 2.]])
    """
    if isinstance(models, Model | Mapping | str) or not isinstance(models, Iterable):
        raise ValueError(f"models is a {type(models).__name__}; give a list of models")
    if not (models := [_checked(f"models[{i}]", model) for i, model in enumerate(models)]):
        raise ValueError("stack got no model; give a list of one or more")
    labels = [channel_labels(model.names, len(model.signal)) for model in models]
    for i in (i for i, own in enumerate(labels) if own != labels[0]):
        raise ValueError(
            f"models[{i}] has the channels {abridged(labels[i])}, and models[0] has"
            f" {abridged(labels[0])}; give models with the same channels, in the same order"
        )
    with own_settings():
        structure: object = jax.tree.structure(models[0])
        shapes = {tuple(map(np.shape, jax.tree.leaves(model))) for model in models}
        if len(shapes) > 1 or any(structure != jax.tree.structure(model) for model in models):
            models = _of_one_structure(models)
        return jax.tree.map(lambda *x: read_only(namespace(x).stack(x)), *in_float64(models))


def _of_one_structure(models: Sequence[Model]) -> list[Model]:
    first, static = models[0], dict[str, Any](prior=None, max_count=None, _tables=None)
    correlated = any(model.correlation is not None for model in models)
    plain = not any(isinstance(model, DescribedModel) for model in models)
    if (uncertain := _under_one_prior(models)) is not None and (plain or not correlated):
        static = common_static([*uncertain, *models])
    pieces = first._pieces if all(model._pieces == first._pieces for model in models) else None
    static |= {"names": first.names, "_pieces": pieces}
    if plain and static["prior"] is not None:
        identity = np.eye(len(first.signal)) if correlated else None
        matrices = [identity if x.correlation is None else x.correlation for x in models]
        return [x._replace(correlation=y, **static) for x, y in zip(models, matrices, strict=True)]
    contents = stacking.contents([model._description() for model in models])
    return [
        DescribedModel._of(_numbers=content.spoiled("base", model._bad()), **static)
        for model, content in zip(models, contents, strict=True)
    ]


def _checked(name: str, model: object) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"{name} is a {type(model).__name__}; build one with gpjax.Model")
    if np.ndim(model.signal) != 1:
        raise ValueError(f"{name} must hold one value per channel; use jax.vmap for a batch")
    return model


def _counts(name: str, model: Model, observed: object) -> AnyArray | None:
    """With the channels last. Integers stay integers."""
    if observed is None:
        return None
    counts = checks.array(name, model._flat(name, observed))
    if not checks.traced(counts) and np.isfinite(counts).all() and (counts % 1 == 0).all():
        whole = histograms.is_binned(observed) or np.asarray(observed).dtype.kind in "iu"
        counts = counts.astype(int) if whole else counts
    counts = counts.reshape(counts.shape or (1,))
    if counts.shape[-1] != len(model.signal):
        raise ValueError(
            f"{name} has length {counts.shape[-1]};"
            f" give one count for each of {len(model.signal)} channels"
        )
    return counts


def _labelled(parts: object) -> dict[str, object]:
    if isinstance(parts, list | tuple):
        parts = {f"ch{i}": part for i, part in enumerate(parts, 1)}
    if not isinstance(parts, Mapping) or not parts:
        raise ValueError(
            f"parts is {parts!r:.80}; give a list or a dict of paths or (model, observed) pairs"
        )
    for label in (label for label in parts if not (label and isinstance(label, str))):
        raise ValueError(f"parts has the key {label!r:.80}; a label is a string that is not empty")
    return dict(parts)


def _pair(label: str, part: object) -> tuple[Model, AnyArray | None]:
    if not isinstance(part, list | tuple) or len(part) != 2:
        raise ValueError(
            f"the part {label!r} is a {type(part).__name__}; give a path, or a pair"
            " (model, observed), with None for the counts of a blind analysis"
        )
    model = _checked(f"the model of {label!r}", part[0])
    return model, _counts(f"observed of {label!r}", model, part[1])


def _separate_names(separate: object, models: list[Model]) -> set[str]:
    words: Collection[Any]
    words = separate if isinstance(separate, list | tuple | set | frozenset) else [separate]
    if not words:
        return set()
    names, groups = list[str](), dict[str, tuple[str, ...]]()
    for model in models:
        names += [*model._outline.parameters, *model._description().formulas]
        groups |= {name: groups.get(name, ()) + own for name, own in model.groups.items()}
    return {name for word in words for name in matches(word, names, groups, "parameter")}


def _independent(models: Mapping[str, Model]) -> Model | None:
    """The combination as one background and one signal in each channel, if it can be that."""
    parts = list(models.values())
    # Files without nuisances keep the names of their processes, if all parts are such.
    named = all(isinstance(part, DescribedModel) and not part._outline.parameters for part in parts)
    if named or (uncertain := _under_one_prior(parts)) is None:
        return None
    sizes = [len(part.signal) for part in parts]
    names = [
        f"{label}/{name}"
        for (label, part), size in zip(models.items(), sizes, strict=True)
        for name in channel_labels(part.names, size)
    ]
    columns = in_float64([[getattr(part, name) for part in parts] for name in ARRAYS])
    arrays = [namespace(column).concatenate(column) for column in columns]
    matrix = correlation.joined(in_float64([part.correlation for part in parts]), sizes)
    return derived_model(uncertain + parts, arrays, names, matrix)


def _under_one_prior(models: Sequence[Model]) -> list[Model] | None:
    """Those that have errors, if all are independent channels and those have the same prior."""
    if any(model.prior is None for model in models):
        return None
    uncertain = list(filter(_needs_prior, models))
    return uncertain if len({model.prior for model in uncertain}) <= 1 else None


def _needs_prior(model: Model) -> bool:
    errors = [checks.known(x) for x in renewed([model.background_sigma, model.signal_sigma])]
    return model.correlation is not None or any(x is None or x.any() for x in errors)

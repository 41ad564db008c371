"""A model as a file that pyhf or Combine can read."""

import hashlib
import os
from pathlib import Path

import jax
import numpy as np

from gpjax._api.editing import Observed, _checked, _counts
from gpjax._formats import saving
from gpjax._model import checks, editing
from gpjax._model.model import Model
from gpjax._model.names import channel_labels
from gpjax._notices import Refusal
from gpjax._numerics.settings import own_settings

_FORMATS = {".json": "workspace", ".txt": "datacard"}


def write(
    path: str | os.PathLike[str],
    model: Model,
    observed: Observed = None,
    *,
    format: str | None = None,
) -> list[Path]:
    """Write a model as a pyhf workspace, or as a Combine datacard with its ROOT file.

    Where the file's likelihood or names differ from the model's, a warning says which. A model
    that the format cannot hold is refused. If writing fails, the earlier files stay whole.

    Arguments:
        path: The file to write. A card's histograms go beside it, in `NAME.gpjax.root`.
        model: Any model whose numbers are known, and whose formulas are text.
        observed: Its counts. Without them a card is blind, and a workspace has the background.
        format: "workspace" or "datacard". By default it follows from `.json` or `.txt`.

    Returns:
        The paths that were written, with `path` first.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     (path,) = gpjax.write(f"{folder}/card.txt", *gpjax.read("examples/datacard.txt"))
    ...     gpjax.read(path)[0].names
    ('ee', 'mumu', 'control')
    """
    # The writers are imported when they are needed, so that the command starts sooner.
    from gpjax._formats.export import datacard, outgoing, templates, workspace

    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {path!r:.80}; give the file's path, and then the model")
    path, counts = Path(path), _known_counts(model, observed)
    format = _format(path, format)
    saving.check_writable("path", path)
    names = np.array(channel_labels(model.names, len(model.signal)))
    stand_in = counts is None and format == "workspace"
    counts = np.maximum(model.background, 0.0) if stand_in else counts
    with own_settings():
        description, masked = model._description(), np.zeros(len(names), bool)
        if description.masked is not None:
            masked = np.asarray(description.masked)[
                ... if description.kept is None else description.kept
            ]
            description = editing.selected(description, np.flatnonzero(~masked))
        content = outgoing.Outgoing(description, None if counts is None else counts[~masked])
        content.differences.add(
            "a file has no masks, so these are left out", *names[masked].tolist()
        )
        if stand_in:
            reason = "a workspace needs counts, so the nominal background stands in for those of"
            content.differences.add(reason, *names[~masked].tolist())
        if format == "workspace":
            files = {path: workspace.workspace_of(content)}
        else:
            stem = datacard.cleaned(path.stem)
            if stem != path.stem:
                stem += f"_{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}"
            root = path.with_name(f"{stem}.gpjax.root")
            card, histograms = datacard.datacard_of(content, root.name)
            files = {path: card}
            if histograms:
                saving.check_writable("the card's ROOT file", root)
                files[root] = templates.root_file(histograms)
    saving.replace(files)
    content.differences.tell(str(path))
    return list(files)


def _format(path: Path, format: str | None) -> str:
    format = _FORMATS.get(path.suffix.lower()) if format is None else format
    if format is None:
        advice = "end it in .json for a workspace or in .txt for a datacard"
        raise Refusal(
            f"the name {path.name!r} tells no format", f"{advice}, or give format=", advice
        )
    checks.one_of("format", format, tuple(_FORMATS.values()))
    return format


def _known_counts(model: Model, observed: Observed) -> np.ndarray | None:
    counts = _counts("observed", _checked("model", model), observed)
    if any(map(checks.traced, jax.tree.leaves((model, counts)))):
        raise ValueError(
            "the model or its counts are traced; write them outside jit, vmap and grad"
        )
    checks.failures(model._faults(needs_signal=False), model.names)
    if counts is None:
        return None
    if counts.ndim != 1:
        raise ValueError(f"observed has shape {counts.shape}; a file holds one count per channel")
    checks.failures(iter([checks.amount("observed", counts)]), model.names)
    return np.asarray(counts, float)

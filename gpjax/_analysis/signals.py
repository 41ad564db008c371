"""The public scan of many signals on one background."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import copy_context
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import gpjax
from gpjax._analysis import commentary, words
from gpjax._analysis.scanning import WORKERS, threads
from gpjax._api.arguments import Arguments, real
from gpjax._api.scan_result import Scan
from gpjax._api.signal_rows import FittedBackground, SignalRows
from gpjax._methods.method import Method
from gpjax._model.checks import Numbers
from gpjax._model.names import abridged
from gpjax._model.nuisance import Nuisance
from gpjax._notices import Failed, keeping, warn
from gpjax._numerics import progress
from gpjax._numerics.settings import own_settings

_ASYMPTOTIC = gpjax.Asymptotic()
_FIELDS = ("limit", "expected", "cls", "expected_cls", "best_fit", "z", "status")
# A bar shows once a scan has run for so many seconds after its first block.
_PATIENCE = 2.0


def scan_signals(
    model: gpjax.Model,
    observed: Numbers | None,
    signals: Numbers,
    *,
    x: Numbers | None = None,
    nuisances: Mapping[str, Nuisance] | None = None,
    cl: float = 0.95,
    method: Method = _ASYMPTOTIC,
    mesh: Mesh | None = None,
) -> Scan:
    """Set a limit and its band for each of many signals. The background is fitted once.

    A row that is wrong, or that fails, does so alone. Limits are good to four digits. A long scan
    draws a bar on standard error.

    Arguments:
        model: The background. Any signal that it has is replaced.
        observed: The count in each channel, or None for the expected results alone.
        signals: Each point's yields per unit of s: [points, channels].
        x: A number or a pair of them for each point. By default the points are counted from 0.
        nuisances: The signal's uncertainties, as for `Model.with_signal`. A value with two axes is
            [points, channels], and gives each point its own.
        cl: The confidence level.
        method: As for `upper_limit`. Any but `Asymptotic()` takes the points one at a time.
        mesh: Devices to share the points among. Every host must make the same call.

    Returns:
        A `Scan`.
    """
    with own_settings():
        rows = SignalRows.checked(model, signals, nuisances)
        level = Arguments(model, "profile", needs_signal=False).cl(cl)
    size = len(rows.signals)
    places = np.arange(float(size)) if x is None else np.asarray(real("x", x))
    if places.shape not in ((size,), (size, 2)):
        raise ValueError(
            f"x has shape {places.shape}; give a number or a pair for each of {size} rows"
        )
    if isinstance(observed, gpjax.Data):
        raise ValueError(
            "observed is a Data, but each signal has parameters of its own; give counts"
        )
    if mesh is not None and not (isinstance(mesh, Mesh) and method == _ASYMPTOTIC):
        raise ValueError(f"mesh is {mesh!r:.80}; give a jax.sharding.Mesh, with Asymptotic() only")

    with keeping() as said:
        if method == _ASYMPTOTIC:
            background = FittedBackground.of(model, observed)
            devices = mesh.size if mesh else 1
            block = devices * background.block_size(-(-size // devices))

            def some(index: np.ndarray) -> Sequence[Any]:
                return background.scan(rows.take(index), level, mesh)

        else:
            block = 1

            def some(index: np.ndarray) -> Sequence[Any]:
                return _by_another_method(model, observed, rows.take(index[0]), cl, method)

        table = _filled(some, size, block, together=mesh is None and block > 1, said=said)
    for warning in said:
        warn(warning)
    for code in np.unique(table[-1][table[-1] > 0]):
        failed = abridged([str(i) for i in np.flatnonzero(table[-1] == code)])
        cause = "a signal or its errors are not valid" if code == 1 else "no limit was found"
        warn(Failed(gpjax.Status(code).name, f"{cause} in row {failed}", what="result there"))
    how = words.methods_of_scan([(method, model)])
    with own_settings():
        return jax.device_put(Scan(places, *table, _cl=float(cl), _how=how))  # type: ignore[arg-type]


def _by_another_method(
    model: gpjax.Model, observed: Numbers | None, row: SignalRows, cl: float, method: Method
) -> list[np.ndarray]:
    if not (np.isfinite(row.signals).all() and row.signals.max() >= 0):
        return [*[np.full(1, np.nan)] * 6, np.full(1, gpjax.Status.BAD_INPUT)]
    with keeping() as said:
        found = gpjax.scan({0: (model.with_signal(*row), observed)}, cl=cl, method=method)
    for warning in (x for x in said if not isinstance(x, Failed)):
        warn(warning)
    return [np.asarray(getattr(found, name)) for name in _FIELDS]


def _filled(
    some: Callable[[np.ndarray], Sequence[Any]],
    size: int,
    block: int,
    together: bool,
    said: list[Warning],
) -> list[np.ndarray]:
    """The scan's columns, from `some` rows at a time. A short block repeats its last row."""
    table = [np.zeros((size, 5) if name.startswith("expected") else size) for name in _FIELDS]
    table[-1] = table[-1].astype(np.int32)

    def fill(first: int) -> None:
        found = some(np.minimum(first + np.arange(block), size - 1))
        for column, values in zip(table, found, strict=True):
            column[first : first + block] = values[: size - first]

    # The first block compiles what the others need. One block seldom keeps a CPU's cores busy.
    fill(0)
    width = WORKERS if together and jax.default_backend() == "cpu" else 1
    with threads(width) as pool, _progress(size) as show:
        running: list[Any] = []
        for first in range(block, size + width * block, block):
            if first < size:
                running.append(pool.submit(copy_context().run, fill, first))
            if running and (len(running) > width or first >= size):
                running.pop(0).result()
                show(min(first + block, size) - block * len(running))
                said[:] = {str(warning): warning for warning in said}.values()
    return table


@contextlib.contextmanager
def _progress(size: int) -> Iterator[Callable[[int], None]]:
    """A function that shows how many rows are done: in the log if it is read, or by a bar."""
    began, bars = time.monotonic(), list[progress.Stage]()
    own = not commentary.logger.isEnabledFor(logging.DEBUG) and jax.process_index() == 0
    with contextlib.ExitStack() as stack:

        def show(done: int) -> None:
            commentary.stage(f"{done}/{size} points", done, size)
            if own and not bars and time.monotonic() - began > _PATIENCE:
                bars.append(stack.enter_context(progress.stage("signals", size)))
            for bar in bars:
                bar.update(done)

        yield show

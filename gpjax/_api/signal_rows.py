"""Many signals on one background, a block of rows in each compiled call."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from gpjax._api.arguments import Arguments, real
from gpjax._api.at_bounds import warn_at_bounds
from gpjax._api.edge import marked
from gpjax._api.parameters import Named
from gpjax._inference.summary import ScanRow, entries
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._methods.profile.statistic import Profile, baseline
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._model.nuisance import Nuisance
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.batching import pointwise
from gpjax._numerics.compilation import jit
from gpjax._numerics.settings import own_settings
from gpjax._numerics.status import Status

# Where fits run one at a time, a block has so many rows. More would keep Ctrl-C waiting.
_IN_TURN = 8


class SignalRows(NamedTuple):
    """`signals` [rows, channels], and their nuisances, whose arrays with two axes run over rows."""

    signals: AnyArray
    nuisances: dict[str, Nuisance] | None

    @classmethod
    def checked(
        cls, model: Model, signals: Numbers, nuisances: Mapping[str, Nuisance] | None
    ) -> "SignalRows":
        """The shapes alone. A wrong value is its own row's fault."""
        Arguments(model, "profile", needs_signal=False)
        table, size = real("signals", signals), len(model.background)
        if checks.traced(table):
            raise ValueError("signals is traced; use jax.vmap over model.with_signal instead")
        if table.ndim != 2 or table.shape[1] != size or not len(table):
            raise ValueError(
                f"signals has shape {table.shape}; give a row for each point, with a value for each"
                f" of {size} channels"
            )
        if nuisances is not None and not isinstance(nuisances, Mapping):
            raise ValueError(f"nuisances is {nuisances!r:.80}; give a dict from names to nuisances")
        for name, nuisance in (nuisances or {}).items():
            for x in (x for x in jax.tree.leaves(nuisance) if np.ndim(x) > 1):
                if x.shape not in (table.shape, (len(table), 1)):
                    raise ValueError(
                        f"nuisances[{name!r}] has a value of shape {x.shape}; with two axes it must"
                        f" be {table.shape}, as signals is"
                    )
        return cls(table, dict(nuisances) if nuisances else None)

    def take(self, index: Any) -> "SignalRows":
        """Some rows, or one without its axis."""

        def part(x: Any) -> Any:
            if np.ndim(x) < 2:
                return x
            # A lone column is one number for all of a row's channels.
            return x[index, 0] if x.shape[1] == 1 and not np.ndim(index) else x[index]

        return SignalRows(self.signals[index], jax.tree.map(part, self.nuisances))


class FittedBackground(NamedTuple):
    """The model, its counts unless it is blind, and its fit at s = 0 by name."""

    model: Model
    observed: Numbers | None
    values: dict[str, Array]

    @classmethod
    @own_settings()
    def of(cls, model: Model, observed: Numbers | None) -> "FittedBackground":
        probe = model.with_signal(np.ones(len(model.background)))
        profile, counts, _ = row_profile(probe, observed)
        base, named = baseline(profile, counts), Named.of(probe)
        x = np.asarray(base.x)[named.places, 1] * (np.nan if base.status else 1.0)
        values = dict(zip(named.names[1:], x[1:], strict=True))
        return cls(model, None if observed is None else counts, values)

    @own_settings()
    def block_size(self, rows: int) -> int:
        most = points_at_once(self.model._joint()) or _IN_TURN
        return min(most, max(1 << (rows - 1).bit_length(), _IN_TURN))

    @own_settings()
    def scan(self, rows: SignalRows, cl: Array, mesh: Mesh | None) -> ScanRow:
        """The entries of a block, which the mesh's devices share evenly."""
        found, fitted, example = jax.device_get(_block(self, rows, cl, mesh=mesh))
        fitted = fitted[found.status == Status.OK]
        if len(fitted):
            warn_at_bounds(example, np.hstack(fitted), 0, free=False)
        return found


def row_profile(model: Model, observed: Numbers | None) -> tuple[Profile, Array, AnyArray]:
    """What a limit on s tests, the counts, and whether a traced input is bad."""
    arguments = Arguments(model, "profile")
    counts = arguments.observed_or_blind(observed)
    return arguments.tested("s"), counts, arguments.bad


def _acceptable(model: Model, signal: AnyArray) -> tuple[Array, Array]:
    """Whether the signal is zero wherever it counts, and one to fit in its place if so."""
    counted = signal if model._masked is None else jnp.where(model._masked, 0.0, signal)
    nothing = jnp.all(counted == 0)
    return nothing, jnp.where(nothing, 1.0, signal)


def _row(background: FittedBackground, row: SignalRows, cl: Array) -> tuple[ScanRow, Array, Model]:
    nothing, signal = _acceptable(background.model, row.signals)
    model = background.model.with_signal(signal, row.nuisances)
    profile, counts, bad = row_profile(model, background.observed)
    joint, named = profile.joint, Named.of(model)
    # Without a signal, a parameter that moves only the signal is at the peak of its constraint.
    p = joint.parameters
    peaks = jnp.append(0.0, jnp.where(p.fixed, p.start, p.peak(p.auxiliary)))
    peaks = peaks if background.observed is not None else joint.nominal.at[0].set(0.0)
    known = [i for i, name in enumerate(named.names) if i and name in background.values]
    shared = jnp.array([background.values[named.names[i]] for i in known], float)
    start = peaks.at[named.places[known]].set(shared)

    def solve(given: tuple[Profile, Array, Array, Array]) -> tuple[ScanRow, Array]:
        return entries(*given)

    found, fitted = pointwise(solve, points_at_once(joint))((profile, counts, cl, start))
    seen = jnp.where(background.observed is None, jnp.nan, 1.0)
    not_excluded = ScanRow(seen * jnp.inf, jnp.inf, seen, 1.0, seen * 0, seen * 0, Status.OK)  # type: ignore[arg-type]
    *values, status = (jnp.where(nothing, x, y) for x, y in zip(not_excluded, found, strict=True))
    bad = bad & ~nothing
    values = [jnp.where(bad, jnp.nan, x) for x in values]
    found = ScanRow._make([*values, marked(status, bad, Status.BAD_INPUT)])
    return found, jnp.where(nothing, jnp.nan, fitted), model


@jit("mesh", quick=False, serial=True)
def _block(
    background: FittedBackground, rows: SignalRows, cl: Array, *, mesh: Mesh | None
) -> tuple[ScanRow, Array, Model]:
    """The entries, the fits behind them, and one row's model to name their parameters by."""

    def share(background: FittedBackground, rows: SignalRows, cl: Array) -> Any:
        size = len(rows.signals) // (mesh.size if mesh else 1)
        index = jnp.arange(size) + size * (lax.axis_index(mesh.axis_names) if mesh else 0)
        *found, models = jax.vmap(lambda i: _row(background, rows.take(i), cl))(index)
        found = lax.all_gather(found, mesh.axis_names, tiled=True) if mesh else found
        return *found, jax.tree.map(lambda x: x[0], models)

    if mesh:
        whole = PartitionSpec()
        share = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return share(background, rows, cl)

"""Which groups of nuisances make a fitted parameter's error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.text import table
from gpjax._api.edge import public
from gpjax._model import checks
from gpjax._model.names import matches
from gpjax._notices import keeping
from gpjax._numerics.arrays import AnyArray

Groups = str | Sequence[str] | Mapping[str, str | Sequence[str]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Breakdown:
    """The result of `breakdown`.

    Arguments:
        names: "total", "statistical", "systematic", and then the groups. The arrays follow them.
        up: Each one's part of the distance from the best fit to the interval's upper end.
        down: The same for the lower end. Both are positive.
        share: Its part of the Hessian's error. The statistical and the systematic one add up in
            quadrature to the total, and so do groups that share out the constrained parameters.
        status: A `Status` code. If it is not OK, the entries that failed are NaN.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    up: Array
    down: Array
    share: Array
    status: Array

    def __repr__(self) -> str:
        status = self.status
        if not isinstance(status, AnyArray) or checks.traced(status) or status.ndim:
            return f"Breakdown({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        return f"Breakdown(status={gpjax.Status(int(status)).name})\n{table(rows_of(self))}"


def rows_of(found: Breakdown, model: gpjax.Model | None = None) -> list[list[str]]:
    """A heading, and a row for each name but the `model`'s empty groups."""
    empty = [name for name, members in model.groups.items() if not members] if model else []
    columns = zip(found.names, *map(np.asarray, (found.up, found.down, found.share)), strict=True)
    return [["error", "up", "down", "share"]] + [
        [name, f"+{up:.4g}", f"-{down:.4g}", f"{share:.4g}"]
        for name, up, down, share in columns
        if name not in empty
    ]


@public
def breakdown(
    model: gpjax.Model,
    observed: checks.Numbers | gpjax.Data,
    groups: Groups | None = None,
    *,
    parameter: str | None = None,
    cumulative: bool = False,
) -> Breakdown:
    """Split the error of the fitted s into a statistical part and those of groups of nuisances.

    The statistical part is the `likelihood_interval` with all constrained parameters held at their
    fitted values. A group's part is what holding it so takes from the total, in quadrature.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional, or a `Data`.
        groups: Names, groups or patterns as `freeze` takes them, or a dict from a name to several.
            By default they are the file's own groups, and "per_channel".
        parameter: As for `likelihood_interval`.
        cumulative: Whether the groups before each are held too, as in Combine's exercise.

    Returns:
        A `Breakdown`.

    >>> print(gpjax.breakdown(gpjax.Model(1, 100, 15), 130).share[:3].round(2))
    [18.84 11.4  15.  ]
    """
    name, fit = facts.tested_name(model, parameter), gpjax.postfit(model, observed)
    members = _members(model, groups)
    first, at = len(model.pois), fit.names.index(name)
    value = dict(zip(fit.names[first:], jnp.unstack(fit.value)[first:], strict=True))
    total = gpjax.likelihood_interval(model, observed, parameter=name)
    statuses = [fit.status, total.status]

    def squares(held: Sequence[str]) -> Array:
        """Of the two errors, with those parameters at their fitted values."""
        found = total
        if values := {x: value[x] for x in held if x != name}:
            if checks.known(fit.status):
                return jnp.full(2, np.nan)
            # Any parameter at a bound has had its warning.
            with keeping():
                found = gpjax.likelihood_interval(model.freeze(values), observed, parameter=name)
            statuses.append(found.status)
        return (jnp.stack([found.upper, found.lower]) - total.best_fit) ** 2

    constrained = model.groups["constrained"]
    whole, statistical = squares(()), squares(constrained)
    parts, before, held = [whole, statistical, whole - statistical], whole, list[str]()
    for names in members.values():
        held = [*held, *names] if cumulative else names
        rest = squares(held)
        parts.append(before - rest)
        before = rest if cumulative else whole
    up, down = jnp.sqrt(jnp.maximum(jnp.stack(parts), 0.0)).T

    # Each constraint's observed value moves the fit by this much (arXiv:2307.04007).
    covariance = fit.correlation[at, first:] * fit.sigma[at] * fit.sigma[first:]
    shifts = covariance**2 * facts.constraint_curvatures(model, fit.value[first:])
    inside = np.array([np.isin(fit.names[first:], x) for x in (constrained, *members.values())])
    systematic, *of_groups = jnp.sum(jnp.where(inside, shifts, 0.0), axis=1)
    variance = fit.sigma[at] ** 2
    share = jnp.sqrt(
        jnp.maximum(jnp.stack([variance, variance - systematic, systematic, *of_groups]), 0.0)
    )
    titles = "total", "statistical", "systematic", *members
    return Breakdown(titles, up, down, share, jnp.max(jnp.stack(statuses)))


def _members(model: gpjax.Model, groups: Groups | None) -> dict[str, list[str]]:
    known, names = model.groups, [p.name for p in model.parameters]
    if groups is None:
        built_in = "constrained", "free", "per_channel"
        return {
            x: list(known[x]) for x in [*(x for x in known if x not in built_in), "per_channel"]
        }
    if not isinstance(groups, Mapping):
        groups = {word: word for word in ([groups] if isinstance(groups, str) else groups)}
    return {
        title: [
            name
            for word in ([words] if isinstance(words, str) else words)
            for name in matches(word, names, known, "parameter")
        ]
        for title, words in groups.items()
    }

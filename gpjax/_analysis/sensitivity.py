"""The significance that a signal is expected to have."""

from jax.typing import ArrayLike

import gpjax
from gpjax._analysis import facts
from gpjax._api.edge import nan_where, public
from gpjax._methods.method import Method
from gpjax._model import checks
from gpjax._numerics.arrays import namespace

_ASYMPTOTIC = gpjax.Asymptotic()


@public
def expected_significance(
    model: gpjax.Model,
    s: ArrayLike = 1,
    *,
    observed: checks.Numbers | gpjax.Data | None = None,
    method: Method = _ASYMPTOTIC,
    parameter: str | None = None,
) -> gpjax.Significance:
    """The median significance of a signal of strength `s`, from its Asimov data.

    Arguments:
        model: Any model with a signal.
        s: The true signal strength.
        observed: Counts to which the nuisances are first fitted, at that s. Without them the
            nuisances are nominal.
        method: `Asymptotic()`, or `Toys(n, key, statistic="profile")`.
        parameter: As for `cls`. It is the one whose true value is `s`.

    Returns:
        A `Significance`.

    >>> print(f"{gpjax.expected_significance(gpjax.Model(10, 25)).z:.3f}")
    1.885
    """
    likelihood, name = gpjax.Likelihood(model), facts.tested_name(model, parameter)
    if observed is None:
        data = likelihood.asimov({name: s})
        return gpjax.significance(model, data, 1.0, method=method, parameter=parameter)
    fit = facts.fit_at(model, observed, name, s)
    xp, failed = namespace(fit.status), fit.status != gpjax.Status.OK.value
    data = likelihood.asimov(namespace(fit.value).where(failed, likelihood.start, fit.value))
    found = gpjax.significance(model, data, 1.0, method=method, parameter=parameter)
    p, z, error = nan_where(failed, (found.p, found.z, found.error))
    return gpjax.Significance(p, z, error, xp.where(failed, fit.status, found.status))

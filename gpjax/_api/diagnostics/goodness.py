"""The call that tests a profile fit against the saturated model."""

import numpy as np
from jax.typing import ArrayLike

from gpjax._api.data import Data
from gpjax._api.diagnostics.calls import NO_FIT, checked, side_by_side
from gpjax._api.edge import marked, nan_where, public
from gpjax._api.fit_results import (
    GoodnessOfFit,
)
from gpjax._api.parameters import Named
from gpjax._api.remarks import Idle, warn_of_lost_toys
from gpjax._diagnostics import goodness
from gpjax._methods.asymptotic import Asymptotic
from gpjax._methods.counting import Stream
from gpjax._methods.method import Method
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import Failed, warn
from gpjax._numerics.random import seed_from
from gpjax._numerics.status import Status

_ASYMPTOTIC = Asymptotic()
_NO_P_VALUE = {
    Status.NOT_CONVERGED: (NO_FIT, "", ""),
    Status.TOO_FEW_TOYS: ("hardly any toy fits as badly as the data", "use more toys", ""),
    Status.INACCURATE: (
        "no degree of freedom is left for a χ² test",
        'use Toys(n, key, statistic="profile")',
        "add --toys 1000",
    ),
}


@public
def goodness_of_fit(
    model: Model,
    observed: Numbers | Data,
    *,
    s: ArrayLike | None = None,
    method: Method = _ASYMPTOTIC,
) -> GoodnessOfFit:
    """Test the fit against the saturated model: every count matched, every constraint at its peak.

    Arguments:
        model: Any model.
        observed: The count in each channel, which may be fractional, or a `Data`.
        s: A value at which to hold s, such as 0 to test the background alone. By default it floats.
        method: `Asymptotic()` takes p from the χ² distribution, which needs several events in each
            channel. `Toys(n, key, statistic="profile")` counts it in toys drawn at the fit.

    Returns:
        A `GoodnessOfFit`.

    >>> gpjax.goodness_of_fit(gpjax.Model(1, [40, 60]), [52, 48])
    GoodnessOfFit(statistic=5.63849, dof=1, p=0.0175703, status=OK)
    """
    if not isinstance(method, Asymptotic | Toys) or method.statistic != "profile":
        raise ValueError(
            f'method is {method!r}; give Asymptotic() or Toys(n, key, statistic="profile")'
        )
    arguments, data, strength = checked(model, observed, s)
    joint = model._joint()
    stream = None
    if isinstance(method, Toys):
        stream = Stream.of(seed_from(method.key), method.n, method.mesh, method.progress)

    given = joint, data, strength, stream
    found, (dof, idle) = side_by_side(goodness.saturated_test, None if stream else joint, *given)
    status = marked(found.status, arguments.bad, Status.BAD_INPUT)
    if (seen := checks.known(status)) is not None and seen:
        code = Status(int(seen))
        warn(Failed(code.name, *_NO_P_VALUE[code], what="p-value"))
    if seen is not None and idle.any():
        warn(Idle(Named.of(model).where(idle)))
    warn_of_lost_toys(found.lost, status)
    error = None if stream is None else found.error
    p_value, error = nan_where(status != Status.OK.value, (found.p, error))
    statistic = nan_where(arguments.bad, found.statistic)
    return GoodnessOfFit(statistic, dof.astype(np.int32), p_value, error, status)

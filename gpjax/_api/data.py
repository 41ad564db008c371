"""Counts together with the observed values of the constraints."""

from dataclasses import dataclass

import jax

from gpjax._model.checks import Numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Data:
    """What every call of the profile likelihood takes as `observed`, in place of plain counts.

    Arguments:
        counts: The count in each channel.
        auxiliary: What each constraint has observed, in the order of `Likelihood.names`: the centre
            of a Gaussian, or the count of a Poisson. It is ignored where there is no constraint.

    Returns:
        An immutable pytree. With a leading axis it is a batch for `jax.vmap`.
    """

    counts: Numbers
    auxiliary: Numbers

"""The marginal and the nominal likelihood ratio, where channels share uncertainties.

Everything here works in z, the independent standard normals whose quantiles give θ its prior.
P(n | s) is an integral over z, which is taken in one of three ways:

    likelihood      importance sampling about the posterior's mode: accurate, for a few outcomes
    prior_sample    one quasi-random sample of z for thousands of outcomes, if it is dense enough
    laplace         the height of the posterior's mode alone, which is enough to rank toys

`Exact()` gets weighted outcomes from `listing` or `tilted_toys`, and `tail_sums` adds them up.
"""

from gpjax._methods.shared.exact_calculators import exact
from gpjax._methods.shared.likelihood import fit, log_likelihood, neg2logq
from gpjax._methods.shared.toy_calculators import sample, toys

__all__ = ["exact", "fit", "log_likelihood", "neg2logq", "sample", "toys"]

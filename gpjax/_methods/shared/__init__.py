"""The paper's Q, and the nominal statistic, for models whose channels share uncertainties.

Everything here works in z, the independent standard normals whose quantiles give θ its prior.
"""

from gpjax._methods.shared.best_fit import fit
from gpjax._methods.shared.exact_calculators import exact
from gpjax._methods.shared.likelihood import neg2logq, row_by_row
from gpjax._methods.shared.toy_calculators import sample, toys

__all__ = ["exact", "fit", "neg2logq", "row_by_row", "sample", "toys"]

"""The public calls that say what a profile fit did."""

from gpjax._api.diagnostics.fits import postfit as postfit
from gpjax._api.diagnostics.fits import prefit as prefit
from gpjax._api.diagnostics.goodness import goodness_of_fit as goodness_of_fit
from gpjax._api.diagnostics.profiles import likelihood_interval as likelihood_interval
from gpjax._api.diagnostics.profiles import likelihood_scan as likelihood_scan
from gpjax._api.diagnostics.ranking import impacts as impacts
from gpjax._api.diagnostics.ranking import limit_impacts as limit_impacts

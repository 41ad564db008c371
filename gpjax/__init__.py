"""CLs upper limits for counting experiments with uncertain backgrounds, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from gpjax import nuisances as nuisances
    from gpjax import plot as plot
    from gpjax._analysis.breakdown import Breakdown as Breakdown
    from gpjax._analysis.breakdown import breakdown as breakdown
    from gpjax._analysis.limits import default_method as default_method
    from gpjax._analysis.scan import scan as scan
    from gpjax._analysis.sensitivity import expected_significance as expected_significance
    from gpjax._analysis.signals import scan_signals as scan_signals
    from gpjax._api.diagnostics import goodness_of_fit as goodness_of_fit
    from gpjax._api.diagnostics import impacts as impacts
    from gpjax._api.diagnostics import likelihood_interval as likelihood_interval
    from gpjax._api.diagnostics import likelihood_scan as likelihood_scan
    from gpjax._api.diagnostics import limit_impacts as limit_impacts
    from gpjax._api.diagnostics import postfit as postfit
    from gpjax._api.diagnostics import prefit as prefit
    from gpjax._api.editing import combine as combine
    from gpjax._api.editing import select as select
    from gpjax._api.editing import stack as stack
    from gpjax._api.fit_results import GoodnessOfFit as GoodnessOfFit
    from gpjax._api.fit_results import Impacts as Impacts
    from gpjax._api.fit_results import LikelihoodInterval as LikelihoodInterval
    from gpjax._api.fit_results import LimitImpacts as LimitImpacts
    from gpjax._api.fit_results import PostFit as PostFit
    from gpjax._api.intervals import Interval as Interval
    from gpjax._api.intervals import credible_limit as credible_limit
    from gpjax._api.intervals import interval as interval
    from gpjax._api.likelihood import fit as fit
    from gpjax._api.likelihood import log_likelihood as log_likelihood
    from gpjax._api.likelihood import neg2logq as neg2logq
    from gpjax._api.likelihood import polynomial as polynomial
    from gpjax._api.likelihood import sample as sample
    from gpjax._api.limits import cls as cls
    from gpjax._api.limits import expected_cls as expected_cls
    from gpjax._api.limits import expected_limit as expected_limit
    from gpjax._api.limits import significance as significance
    from gpjax._api.limits import upper_limit as upper_limit
    from gpjax._api.look_elsewhere import GlobalSignificance as GlobalSignificance
    from gpjax._api.look_elsewhere import global_significance as global_significance
    from gpjax._api.open_likelihood import Data as Data
    from gpjax._api.open_likelihood import Likelihood as Likelihood
    from gpjax._api.results import CLs as CLs
    from gpjax._api.results import ExpectedLimit as ExpectedLimit
    from gpjax._api.results import Fit as Fit
    from gpjax._api.results import Limit as Limit
    from gpjax._api.results import Significance as Significance
    from gpjax._api.scan_result import Scan as Scan
    from gpjax._api.writing import write as write
    from gpjax._formats.hepdata import write_hepdata as write_hepdata
    from gpjax._formats.histograms import read_histograms as read_histograms
    from gpjax._formats.read import read as read
    from gpjax._formats.table.rows import read_table as read_table
    from gpjax._methods.asymptotic import Asymptotic as Asymptotic
    from gpjax._methods.exact import Exact as Exact
    from gpjax._methods.saddlepoint import Saddlepoint as Saddlepoint
    from gpjax._methods.toys import Toys as Toys
    from gpjax._model.description import Parameter as Parameter
    from gpjax._model.model import Model as Model
    from gpjax._numerics.status import Status as Status
    from gpjax._report import report as report

# Names load on first use, so that `gpjax --help` does not wait for JAX.
_HOMES = {
    "_analysis.breakdown": "Breakdown breakdown",
    "_analysis.limits": "default_method",
    "_analysis.scan": "scan",
    "_analysis.sensitivity": "expected_significance",
    "_analysis.signals": "scan_signals",
    "_api.look_elsewhere": "GlobalSignificance global_significance",
    "_api.diagnostics": (
        "goodness_of_fit impacts likelihood_interval likelihood_scan limit_impacts postfit prefit"
    ),
    "_api.editing": "combine select stack",
    "_api.fit_results": "GoodnessOfFit Impacts LikelihoodInterval LimitImpacts PostFit",
    "_api.intervals": "Interval credible_limit interval",
    "_api.likelihood": "fit log_likelihood neg2logq polynomial sample",
    "_api.limits": "cls expected_cls expected_limit significance upper_limit",
    "_api.open_likelihood": "Data Likelihood",
    "_api.results": "CLs ExpectedLimit Fit Limit Significance",
    "_api.scan_result": "Scan",
    "_api.writing": "write",
    "_formats.hepdata": "write_hepdata",
    "_formats.histograms": "read_histograms",
    "_formats.read": "read",
    "_formats.table.rows": "read_table",
    "_methods.asymptotic": "Asymptotic",
    "_methods.exact": "Exact",
    "_methods.saddlepoint": "Saddlepoint",
    "_methods.toys": "Toys",
    "_model.description": "Parameter",
    "_model.model": "Model",
    "_numerics.status": "Status",
    "_report": "report",
}
_HOME = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = ("nuisances", "plot")
__all__ = [*_HOME, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gpjax.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'gpjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"gpjax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)

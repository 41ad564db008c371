"""CLs upper limits for counting experiments with uncertain backgrounds, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gpjax import plot as plot
    from gpjax._api.calls import cls as cls
    from gpjax._api.calls import expected_limit as expected_limit
    from gpjax._api.calls import fit as fit
    from gpjax._api.calls import log_likelihood as log_likelihood
    from gpjax._api.calls import neg2logq as neg2logq
    from gpjax._api.calls import polynomial as polynomial
    from gpjax._api.calls import sample as sample
    from gpjax._api.calls import significance as significance
    from gpjax._api.calls import upper_limit as upper_limit
    from gpjax._api.results import CLs as CLs
    from gpjax._api.results import ExpectedLimit as ExpectedLimit
    from gpjax._api.results import Fit as Fit
    from gpjax._api.results import Limit as Limit
    from gpjax._api.results import Significance as Significance
    from gpjax._formats.table.rows import read_table as read_table
    from gpjax._methods.exact import Exact as Exact
    from gpjax._methods.saddlepoint import Saddlepoint as Saddlepoint
    from gpjax._methods.toys import Toys as Toys
    from gpjax._model.model import Model as Model
    from gpjax._numerics.status import Status as Status

# Names load on first use, so that `gpjax --help` does not wait for JAX.
_HOMES = {
    "_model.model": "Model",
    "_api.calls": "polynomial log_likelihood neg2logq sample fit cls"
    " upper_limit expected_limit significance",
    "_methods.exact": "Exact",
    "_methods.toys": "Toys",
    "_methods.saddlepoint": "Saddlepoint",
    "_api.results": "Fit CLs Limit ExpectedLimit Significance",
    "_numerics.status": "Status",
    "_formats.table.rows": "read_table",
}
_HOME = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = [*_HOME, "plot"]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("gpjax.plot")
    if name not in _HOME:
        raise AttributeError(f"module 'gpjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"gpjax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)

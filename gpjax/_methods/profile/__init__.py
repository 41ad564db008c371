"""The LHC's profile likelihood ratio: its fits, and its toys."""

from gpjax._methods.profile.interval import fit
from gpjax._methods.profile.toy_calculator import toys

__all__ = ["fit", "toys"]

"""The LHC's profile likelihood ratio: its fits, its formulae and its toys."""

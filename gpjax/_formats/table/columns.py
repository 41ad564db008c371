"""What a table's headings mean."""

import re

_SIGNAL = (
    "signal",
    "sig",
    "s",
    "efficiency",
    "eff",
    "epsilon",
    "eps",
    "ε",
    "signalefficiency",
    "nsig",
    "signalyield",
    "expectedsignal",
)
_BACKGROUND = (
    "background",
    "backgrounds",
    "bkg",
    "bkgd",
    "bg",
    "b",
    "nbkg",
    "nb",
    "expectedbackground",
)
# On their own these say nothing of whose error they are.
BARE_ERRORS = ("error", "err", "uncertainty", "unc")


def _errors_of(names: tuple[str, ...]) -> list[str]:
    words = ("sigma", "σ", "delta", *BARE_ERRORS)
    return [x for name in names for word in words for x in (name + word, word + name)]


_ALIASES = {
    "name": (
        "name",
        "names",
        "channel",
        "channels",
        "channelname",
        "mode",
        "label",
        "bin",
        "region",
    ),
    "signal": _SIGNAL,
    "background": _BACKGROUND,
    "background_sigma": ("sigma", "σ", "db", *BARE_ERRORS, *_errors_of(_BACKGROUND)),
    "signal_sigma": _errors_of(_SIGNAL),
    "observed": (
        "observed",
        "obs",
        "nobs",
        "n",
        "data",
        "ndata",
        "count",
        "counts",
        "nobserved",
        "observedevents",
    ),
}
_COLUMN = {alias: column for column, aliases in _ALIASES.items() for alias in aliases}
COLUMNS = tuple(_ALIASES)


def plain(heading: str) -> str:
    """A heading without its case, its separators, or a unit of events or per cent."""
    return re.sub(r"[(\[](events|%)[)\]]|[\s_.%{}$\\-]", "", heading.casefold())


def column_of(heading: str) -> str | None:
    return _COLUMN.get(plain(heading))

"""What a table's headings mean."""

import difflib
import functools
import re
from typing import NamedTuple

from gpjax._formats.table.cells import without_markup

COLUMNS = ("name", "signal", "background", "background_sigma", "signal_sigma", "observed")
_LONGEST = 200

# The usual names, which outrank the looser phrases further down.
_SIGNAL = (
    "signal|sig|s|efficiency|eff|epsilon|eps|ε|signalefficiency|nsig|signalyield|expectedsignal"
)
_BACKGROUND = "backgrounds?|bkgd?|bg|b|nbkg|nb|expectedbackground"
_ERROR = "sigma|σ|delta|error|err|uncertainty|unc"
_USUAL = {
    "name": "names?|channels?|channelname|mode|label|bin|region",
    "signal": _SIGNAL,
    "background": _BACKGROUND,
    "observed": "observed|obs|nobs|n|data|ndata|counts?|nobserved|observedevents",
    "background_sigma": f"sigma|σ|db|({_ERROR})({_BACKGROUND})|({_BACKGROUND})({_ERROR})",
    "signal_sigma": f"({_ERROR})({_SIGNAL})|({_SIGNAL})({_ERROR})",
}

# A phrase is at most one subject, with any of these words on either side.
_WORDS = {
    "error": "uncertaint(?:y|ies)|uncert|uncs?|errors?|errs?|sigma|σ|delta|δ|±",
    "stat": "statistical|stats?",
    "syst": "systematics?|systs?|sys",
    "up": r"upper|up|plus|high|hi|⁺",
    "down": "down|dn|minus|lower|low|lo|⁻",
    "best": "total|tot|fitted|postfit|fit",
    "expected": "expected|expectation|exp|predicted|prediction|pred|estimated|estimate|est",
    "raw": "prefit|mc",
    "filler": "number|num|no|n|of|on|events?|evts?|yields?|counts?|absolute|abs",
}
_ANY_WORDS = f"(?:{'|'.join(_WORDS.values())})*"
# What follows must be words too, or "errstat" would start with "errs".
_WORD = re.compile("|".join(f"(?P<{k}>{words})(?={_ANY_WORDS}$)" for k, words in _WORDS.items()))
_PHRASE = re.compile(
    f"(?P<before>{_ANY_WORDS})(?:"
    f"(?P<signal>(?:signal|sig)(?:efficiency|eff)|{_SIGNAL})"
    f"|(?P<background>(?:sm|standardmodel)?(?:backgrounds?|bkgd?s?|bgd?)|sm|standardmodel|b)"
    "|(?P<observed>(?:observed|obs)(?:data)?|observations?|data(?:obs|observed)?)"
    f")??(?P<after>{_ANY_WORDS})"
)
_NAME = re.compile(
    "(signal|search|analysis)?(regions?|srs?|channels?|bins?|category|categories|selection)"
    "(names?|label|id|number|no|index)?"
)
_ERROR_WORD = re.compile(
    r"(err|uncert|sigma|syst(?!ems?$)).*|.*(err(or)?s?|(?<!f)(?<!tr)unc|uncertaint.*|sigma|syst?|stats?)"
    r"|d(bkg|bg|s|sig|signal|background)|[σ±]|statistical|sd|std|stdd?ev|variances?|sumw|cov|covariance|correlations?"
)


# These suggest an error only beside the signal's or the background's name.
_HINTS = {"d", "delta", "δ", "pm", "var", "rms", "rel", "theory", "up", "down"}


class Heading(NamedTuple):
    """`column` is one of COLUMNS, "error" if it does not say whose, or None if it is unknown."""

    column: str | None
    rank: int = 0  # of two headings for one column, the lower is read
    part: str = ""  # "stat" or "syst"
    side: str = ""  # "up" or "down"
    maybe_yield: bool = False  # as `bkg_up`, which may be the error or the shifted background


def plain(heading: str) -> str:
    """A heading without its case, its markup, its separators, or a unit of events or per cent."""
    return re.sub(r"[(\[](events|%)[)\]]|[\s_.%{}$\\-]", "", without_markup(heading).casefold())


def column_of(heading: str) -> str | None:
    return meaning(heading).column


@functools.lru_cache(maxsize=4096)
def meaning(heading: str) -> Heading:
    if len(heading) > _LONGEST:
        return Heading(None)
    text = without_markup(heading)
    signed = re.sub(r"^\+|\+(?=\W*$)|(?<=[(_^{])\+", "⁺", text)
    signed = re.sub(r"^-|-(?=\W*$)|(?<=[(_^{])-", "⁻", signed)
    words = re.sub(r"[()\[\]^,:#⊕]", "", plain(signed)).replace("stat+sys", "statsys")
    words = re.sub("(err|error|unc|stat|syst?|sigma)([pm])$", _one_letter_side, words)
    phrase = _phrase(words)
    # The plural is not "error of s".
    if phrase.side or text.casefold() in ("errors", "errs", "uncs"):
        is_sigma = re.fullmatch("[⁺⁻]?(sigma|σ)[⁺⁻]?", words)
        return phrase._replace(column="background_sigma") if is_sigma else phrase
    for column, pattern in _USUAL.items():
        if re.fullmatch(pattern, plain(text)):
            return Heading(column)
    if _NAME.fullmatch(words):
        return Heading("name", 1)
    # "Background ± stat ± syst" and "Signal (m = 500 GeV)" name the value, and say more.
    stem = re.fullmatch(r"([^±]*\w[^±]*)(±.*[a-zσ].*|[(\[][^×*^/]*(=|[GT]eV)[^×*^/]*[)\]])", text)
    named = column_of(stem[1].split("±")[0]) if stem else None
    if stem and (named == "signal" or (named == "background" and stem[2][0] == "±")):
        return Heading(named, 3)
    return phrase


def _one_letter_side(match: re.Match[str]) -> str:
    return match[1] + ("⁺" if match[2] == "p" else "⁻")


def _phrase(words: str) -> Heading:
    # No real heading is longer, and matching takes longer with every word.
    match = _PHRASE.fullmatch(words) if 0 < len(words) <= 60 else None
    if match is None:
        return Heading(None)
    kinds = {word.lastgroup for word in _WORD.finditer(match["before"] + match["after"])}
    subject = next((x for x in ("signal", "background", "observed") if match[x]), None)
    part, side = (
        "" if (a in kinds) == (b in kinds) else a if a in kinds else b
        for a, b in (("stat", "syst"), ("up", "down"))
    )
    is_error = bool(kinds & {"error", "stat", "syst"})
    if is_error or side:
        # Bare "low" and "high" are the edges of bins.
        if subject == "observed" or not (is_error or subject or words in ("up", "down", "⁺", "⁻")):
            return Heading(None)
        return Heading(f"{subject}_sigma" if subject else "error", 1, part, side, not is_error)
    if subject is None:
        return Heading("background" if kinds & {"expected", "raw"} else None, 4 - ("best" in kinds))
    if (subject == "signal" and "fit" in words) or (
        subject == "observed" and kinds & {"expected", "raw"}
    ):
        return Heading(None)
    return Heading(subject, 3 if "raw" in kinds else 1 if "best" in kinds else 2)


def looks_like_an_error(heading: str) -> bool:
    """Whether leaving this column out might drop an uncertainty. Misspellings count."""
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", without_markup(heading[:_LONGEST])).casefold()
    words = re.findall("[a-z]+|[σδ±]", text)
    if {"fb", "pb", "vis"} & set(words) and not {"err", "error", "unc"} & set(words):
        return False  # That σ is a cross-section.
    if {"signal", "background"} & set(map(column_of, words[:1] + words[1:][-1:])) and (
        _HINTS & set(words)
    ):
        return True
    spellings = ("sigma", "error", "uncertainty", "systematic")
    return any(
        _ERROR_WORD.fullmatch(word)
        or (word != "system" and difflib.get_close_matches(word, spellings, cutoff=0.8))
        for word in words
    )

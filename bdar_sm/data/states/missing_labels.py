"""Value labels with which surveys mark a missing answer, such as "Don't know"."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

# Stata's and SAS's missing values, as they are written in text.
STATA_TEXT = re.compile(r"\.[a-z]?", re.IGNORECASE)
# The code before a label, as in "99. DK", "[-1] no answer" or ".r:Refused".
_CODE = re.compile(r"^[\[(]?(?:-?\d+|\.[a-z])\b[\])]?[\s.:=-]*")
_SEPARATOR = re.compile(r"\s*(?:[/,;:(\[]|\s-\s|\sor\s)\s*")
_NO_ANSWER = re.compile(
    r"(?:dont|do not|doesnt|does not) know.*|(?:cant|cannot) (?:choose|say|remember)"
    r"|refus(?:ed?|al)|(?:refused?|declined?|prefers? not|rather not) (?:to )?"
    r"(?:answer|say|respond|state).*|(?:not |in)applicable.*|does not apply"
    r"|not (?:asked.*|answered|ascertained|stated|reported|available|in universe)"
    r"|no (?:answer|response|reply|data)|(?:item )?non[- ]?response"
    r"|(?:system[- ]|user[- ])?missing(?: data| value)?|sysmis"
    r"|(?:(?:in)?valid|legitimate) skip|skipped on web"
    r"|wei(?:ss|ß) nicht|keine angabe|verweigert"
    r"|ne sait pas|sans réponse|no sabe|no contesta"
)
# These are also codes of countries, say.
_ABBREVIATION = re.compile(r"dk|rf|na|dkna|nap|iap|inap|niu|nsp|nsnc")
# In the middle of an ordered scale, these are its neutral point.
_UNDECIDED = re.compile(r"no opinion|not sure|unsure|unknown")
_DECISION = re.compile(r"approved|accepted|granted")


def _first_phrase(text: str) -> str:
    """Return a label in lower case, without its code, apostrophes and additions."""
    text = re.sub(r"['\u2019`\u00b4]", "", " ".join(text.lower().split()))
    text = re.sub(r"\bn[/.]a\b", "na", _CODE.sub("", text)).replace("ns/nc", "nsnc")
    return _SEPARATOR.split(text.lstrip("(["))[0].replace("_", " ").strip(" .*)]")


def find(labels: Sequence[Any], ordered: bool) -> list[str]:
    """Return the labels that seem to mark a missing answer, among all of a scale."""
    phrases = {text: _first_phrase(text) for text in labels if isinstance(text, str)}
    all_codes = all(len(text) <= 3 for text in phrases) and len(phrases) == len(labels)
    all_codes &= not ordered and all(text.isupper() for text in phrases)
    # Beside "Approved", "Refused" is what became of an application.
    decisions = any(map(_DECISION.fullmatch, phrases.values()))
    found = {
        text
        for text, phrase in phrases.items()
        if STATA_TEXT.fullmatch(text.strip())
        or (_NO_ANSWER.fullmatch(phrase) and not (decisions and phrase == "refused"))
        or (_ABBREVIATION.fullmatch(phrase) and not all_codes)
    }
    if ordered and (others := [label for label in labels if label not in found]):
        ends = others[0], others[-1]
        found |= {end for end in ends if _UNDECIDED.fullmatch(phrases.get(end, ""))}
    return [text for text in phrases if text in found]

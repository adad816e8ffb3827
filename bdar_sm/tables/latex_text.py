"""Text as LaTeX that prints it as typed, with no package; and how wide it prints."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from bdar_sm.core.messages import listing, warn


def _pairs(signs: str, commands: str) -> Iterator[tuple[str, str]]:
    return zip(signs, commands.split(), strict=True)


_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho varsigma sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi "
    "Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = (
    "leq geq leq geq neq approx pm times div cdot infty leftarrow rightarrow uparrow "
    "downarrow leftrightarrow nearrow searrow in mu Delta surd star ll gg sim"
)
# The default font encoding lacks these letters and signs.
_T1_ONLY = (
    "k{A} k{a} k{E} k{e} k{I} k{i} k{O} k{o} k{U} k{u} DH dh TH th DJ dj NG ng "
    "guillemotleft guillemotright guilsinglleft guilsinglright quotedblbase "
    "quotesinglbase"
)
_COMMANDS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{GREEK SMALL LETTER OMICRON}": "$o$",
    **dict(_pairs("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "A B E Z H I K M N O P T X")),
    **{
        sign: f"$\\{name}$"
        for signs, names in [
            ("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK),
            ("≤≥⩽⩾≠≈±×÷·∞←→↑↓↔↗↘∈µ∆√★≪≫∼", _SYMBOLS),
        ]
        for sign, name in _pairs(signs, names)
    },
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        sign: rf"{{\fontencoding{{T1}}\selectfont\{name}}}"
        for sign, name in _pairs("ĄąĘęĮįǪǫŲųÐðÞþĐđŊŋ«»‹›„‚", _T1_ONLY)
    },
}
# What LaTeX knows as it is: ASCII, most Latin letters, and common punctuation.
_KNOWN = re.compile(r"(?![ĦħĸĿŀŉŦŧſ])[ -~¡-ſȘ-ț–—‘’“”†‡•…‰€™]")
# Prints any other character where the engine or the preamble allows, or else its code.
_FALLBACK = (
    r"\providecommand{\unicodechar}[2]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else{[U+#2]}\fi\fi}"
)
_CAPTION_CODE = re.compile(r"(\\[&%$#_]|\$(?=\S)[^$]*[^$\s\\]\$(?!\d))")
# The widths of Computer Modern in ems, rounded up. Other characters have `_WIDE`.
_WIDTHS = {
    sign: width
    for signs, width in [
        ("il.,:;![]|'", 0.28),
        ("fj -", 0.34),
        ("rst()_I", 0.4),
        ("cez", 0.45),
        ("0123456789ago*/$", 0.5),
        ("bdhknpquvxyS", 0.56),
        ("mMW%", 1.03),
    ]
    for sign in signs
}
_WIDE, _CODE = 0.79, 4.9


def _is_known(sign: str) -> bool:
    return sign in _COMMANDS or bool(_KNOWN.match(sign))


def _normal(text: str) -> str:
    return re.sub(r"\s", " ", unicodedata.normalize("NFC", text))


def _escape_sign(sign: str) -> str:
    if _is_known(sign):
        return _COMMANDS.get(sign, sign)
    return rf"\unicodechar{{{sign if sign.isprintable() else '?'}}}{{{ord(sign):04X}}}"


def escape(text: str) -> str:
    """Return LaTeX that prints a text."""
    code = "".join(map(_escape_sign, _normal(text)))
    # TeX joins -- into a dash, and after a line break takes [ or * as its argument.
    return re.sub(r"(?<=([-',]))(?=\1)|^(?= *[\[*])", "{}", code)


def escape_caption(text: str) -> str:
    """Return LaTeX for a caption, which may hold mathematics and escaped signs."""
    pieces = _CAPTION_CODE.split(text)
    return "".join(
        _escape_code(piece) if i % 2 else escape(piece)
        for i, piece in enumerate(pieces)
    )


def _escape_code(code: str) -> str:
    """Escape the signs that would break a caption even within its mathematics."""
    # An environment such as cases needs its bare ampersands.
    signs = "%#" if r"\begin" in code else "%#&"
    return re.sub(
        r"\\.|.", lambda sign: "\\" + sign[0] if sign[0] in signs else sign[0], code
    )


def with_fallback(code: str) -> str:
    """Define the command for other characters if the code needs it, with a warning."""
    if not (signs := dict.fromkeys(re.findall(r"\\unicodechar\{(.)\}", code))):
        return code
    warn(
        f"pdflatex has no font for {listing(signs)}, and will print their codes. Use "
        "xelatex or lualatex with a font that has them, or rename those labels.",
        UnicodeWarning,
    )
    return f"{_FALLBACK}\n{code}"


def width(text: str) -> float:
    """Return the ems that a text takes at most."""
    return sum(
        _WIDTHS.get(sign, _WIDE if _is_known(sign) else _CODE) for sign in _normal(text)
    )


def fold(text: str, ems: float) -> list[str]:
    """Break a text into lines of a width: between words or terms where it can."""
    lines = [""]
    for word in re.findall(r"\(*[^ :\[(]*[ :\[]?", _normal(text)):
        for piece in [word] if width(word.rstrip()) <= ems else word:
            if lines[-1] and width((lines[-1] + piece).rstrip()) > ems:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]

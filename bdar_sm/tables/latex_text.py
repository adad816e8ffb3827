"""Text as LaTeX that prints it as typed, with no package; and how wide it prints.

A user's labels may hold any character. `escape` leaves those that pdflatex knows, and
replaces special and mathematical ones by commands. Any other goes through a command
that `with_fallback` defines. `width` and `fold` let `latex` lay out a table without
running TeX.
"""

import re
import unicodedata

from bdar_sm.core.messages import listing, warn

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
# The code for each character that cannot stand as it is.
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
    # These Greek capitals look like Latin ones, so LaTeX has no commands for them.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    **{
        sign: f"$\\{name}$"
        for signs, names in [
            ("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK),
            ("≤≥⩽⩾≠≈±×÷·∞←→↑↓↔↗↘∈µ∆√★≪≫∼", _SYMBOLS),
        ]
        for sign, name in zip(signs, names.split(), strict=True)
    },
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        sign: rf"{{\fontencoding{{T1}}\selectfont\{name}}}"
        for sign, name in zip("ĄąĘęĮįǪǫŲųÐðÞþĐđŊŋ«»‹›„‚", _T1_ONLY.split(), strict=True)
    },
}
# What LaTeX knows as it is: ASCII, most Latin letters, and common punctuation.
_KNOWN = re.compile(r"(?![ĦħĸĿŀŉŦŧſ])[ -~¡-ſȘ-ț–—‘’“”†‡•…‰€™]")
# Prints any other character where the engine or the preamble allows, or else its code.
_FALLBACK = (
    r"\providecommand{\unicodechar}[2]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else{[U+#2]}\fi\fi}"
)
# What a user may write as LaTeX in a caption: an escaped sign, or $mathematics$. The
# spaces and digits that it rules out keep "from $5 to $6" as text.
_CAPTION_CODE = re.compile(r"(\\[&%$#_]|\$(?=\S)[^$]*[^$\s\\]\$(?!\d))")
# The widths of Computer Modern in ems, rounded up.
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
# The width of any other known character, and of a code such as "[U+5317]".
_OTHER_WIDTH, _FALLBACK_WIDTH = 0.79, 4.9


def _is_known(sign: str) -> bool:
    return sign in _COMMANDS or bool(_KNOWN.match(sign))


def _normalized(text: str) -> str:
    """Compose accents, and turn tabs and line breaks into spaces."""
    return re.sub(r"\s", " ", unicodedata.normalize("NFC", text))


def _escape_character(sign: str) -> str:
    if _is_known(sign):
        return _COMMANDS.get(sign, sign)
    return rf"\unicodechar{{{sign if sign.isprintable() else '?'}}}{{{ord(sign):04X}}}"


def escape(text: str) -> str:
    """Return LaTeX that prints a text."""
    code = "".join(map(_escape_character, _normalized(text)))
    # TeX joins -- into a dash, and after a line break takes [ or * as its argument.
    return re.sub(r"(?<=([-',]))(?=\1)|^(?= *[\[*])", "{}", code)


def escape_caption(text: str) -> str:
    """Return LaTeX for a caption, which may hold mathematics and escaped signs."""
    pieces = _CAPTION_CODE.split(text)  # text and code alternate, text first
    return "".join(
        _escape_user_code(piece) if i % 2 else escape(piece)
        for i, piece in enumerate(pieces)
    )


def _escape_user_code(code: str) -> str:
    """Escape the signs that would break a caption even within its mathematics."""
    # An environment such as cases needs its bare ampersands.
    signs = "%#" if r"\begin" in code else "%#&"
    # The pattern takes a backslash together with what follows, so \% stays as it is.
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
        _WIDTHS.get(sign, _OTHER_WIDTH if _is_known(sign) else _FALLBACK_WIDTH)
        for sign in _normalized(text)
    )


def fold(text: str, ems: float) -> list[str]:
    """Break a text into lines of at most `ems`.

    A line breaks after a space, a colon or a "[", or before a "(". Only a word that is
    wider than a line breaks between its letters.
    """
    lines = [""]
    for word in re.findall(r"\(*[^ :\[(]*[ :\[]?", _normalized(text)):
        for piece in [word] if width(word.rstrip()) <= ems else list(word):
            if lines[-1] and width((lines[-1] + piece).rstrip()) > ems:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]

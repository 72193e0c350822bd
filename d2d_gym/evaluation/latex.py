"""Any text as ASCII that LaTeX compiles without packages, and shows as text."""

import re
import unicodedata

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "°": r"$^\circ$",
    "²": "$^2$",
    "³": "$^3$",
}
_LETTERS = dict(zip("ßæÆøØłŁœŒı", ("ss", "ae", "AE", "o", "O", "l", "L", "oe", "OE", "i"), strict=True))
_SYMBOLS = {
    "×": "times",
    "±": "pm",
    "·": "cdot",
    "≤": "le",
    "≥": "ge",
    "≈": "approx",
    "→": "to",
    "∞": "infty",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # Greek letters that have no command


def latex_text(text: str) -> str:
    """Greek letters, accents and common symbols become commands; other characters their number, as U+65E5."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, unicodedata.normalize("NFC", text))))


def _character(char: str) -> str:
    if char in _ESCAPES or " " <= char <= "~":
        return _ESCAPES.get(char, char)
    if char in _LETTERS:
        return f"\\{_LETTERS[char]}{{}}"
    if char in _SYMBOLS:
        return f"$\\{_SYMBOLS[char]}$"
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if not marks and (" " <= base <= "~" or base in _LIKE_LATIN):
        return _character(_LIKE_LATIN.get(base, base))
    if not marks and ("α" <= base <= "ω" or "Α" <= base <= "Ω") and base.isalpha():
        name = unicodedata.name(base).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if base.isupper() else name}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{\\footnotesize U+{ord(char):04X}}}"

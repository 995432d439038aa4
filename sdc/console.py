"""Text that suits the user's console: signs that its encoding has, and commands that its shell reads."""

import codecs
import locale
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable

_SIGNS = {
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "×": "x", "·": "*", "→": "->", "∞": "inf", "°": "deg"},
    **{"−": "-", "–": "-", "—": "-", "─": "-", "’": "'", "⁻": "^-", "µ": "u", "μ": "u", "√": "sqrt", "€": "EUR"},
}


def fitted(text: str) -> str:
    """Text that can be printed, also where output goes to a file in a legacy encoding, as it does on Windows.

    Signs are spelt out where either standard output or a newly opened file would lack them. Only what standard output
    lacks and has no spelling is escaped.
    """
    if text.isascii():
        return text
    printed, written = getattr(sys.stdout, "encoding", None) or "utf-8", locale.getpreferredencoding(False)
    spelt = "".join(sign if _has(printed, sign) and _has(written, sign) else _spelt(sign) for sign in text)
    return spelt.encode(printed, "backslashreplace").decode(printed)


def tolerate_any_text() -> None:
    """Have standard output and standard error spell out what their encodings lack."""
    codecs.register_error("sdc.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="sdc.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    spelt = "".join(map(_spelt, error.object[error.start : error.end]))
    return spelt.encode("ascii", "backslashreplace").decode(), error.end


def _has(encoding: str, sign: str) -> bool:
    return bool(sign.encode(encoding, "ignore"))


def _spelt(sign: str) -> str:
    """ASCII for a sign, a Greek letter, an index or an accented letter. Any other character is returned as it is."""
    if sign in _SIGNS:
        return _SIGNS[sign]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    bare = "".join(part for part in unicodedata.normalize("NFKD", sign) if not unicodedata.combining(part))
    return bare if bare.isascii() else sign


def command(*words: object) -> str:
    """A command to paste into this platform's shell: cmd.exe on Windows, and a POSIX shell elsewhere."""
    texts: Iterable[str] = map(str, words)
    return " ".join(map(_for_cmd, texts)) if sys.platform == "win32" else shlex.join(texts)


def _for_cmd(word: str) -> str:
    """`subprocess.list2cmdline` would leave & | < > ^ bare, and its \\" would end the quotation for cmd.exe."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    if word.count("%") > 1:  # %NAME% is expanded even inside quotes
        return "^%".join(_for_cmd(part) if part else "" for part in word.split("%"))
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'

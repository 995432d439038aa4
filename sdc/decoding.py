"""The encoding of a file that a user hands in, for records and Modelica alike. chardet decides.

A log is nearly all digits, so a word or two must tell its code page, and no library that was tried does that among
all pages: docs/dependencies.md has the figures. So chardet gets a short list: Unicode, and the pages for the alphabet
in which the user wrote the names to be looked for.
"""

import re
import unicodedata
from collections.abc import Iterable

import chardet

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_WESTERN = "cp1252"
#: For each alphabet, a code page that can write it, and the pages that its files come in. The Western page of DOS is
#: left out: with it, chardet misreads the far commoner Windows files that have units such as µS/cm.
_ALPHABETS = {
    _WESTERN: (_WESTERN,),
    "cp1250": ("cp1250",),
    "cp1251": ("cp1251", "cp866"),
    **{page: (page,) for page in ("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874")},
    "gbk": ("cp932", "gb18030", "big5"),
    "cp932": ("cp932",),
    "cp949": ("cp949",),
}
# Digits would drown the evidence. So chardet sees the rest of one line from the file's first word that is not ASCII,
# or else the opening words. No word starts before a zero byte, which would be the other half of a letter in UTF-16.
_FOREIGN_WORDS = rb"(?:[\1-\x7f]*[\s,;](?!\0))?+([\0-\x7f]*+[^\r\n]+)"
_OPENING_WORDS = rb"(.{,20}[^\r\n]{,100})"
_EVIDENCE = re.compile(_FOREIGN_WORDS + b"|" + _OPENING_WORDS, re.DOTALL)


def find_encoding(content: bytes, names: Iterable[str] = ()) -> str:
    """The encoding of a file that starts with `content`, and in which `names` are to be looked for."""
    letters = unicodedata.normalize("NFC", "".join(names))
    pages = next((pages for page, pages in _ALPHABETS.items() if _can_write(page, letters)), (_WESTERN,))
    foreign, opening = next(_EVIDENCE.finditer(content)).groups()
    found = chardet.detect(foreign or opening, include_encodings=[*_UNICODE, *pages], no_match_encoding=pages[0])
    return found["encoding"] or "utf-8"


def _can_write(page: str, letters: str) -> bool:
    return letters.encode(page, "ignore").decode(page) == letters

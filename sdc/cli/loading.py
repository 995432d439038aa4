"""A STUDY and its NAME=VALUE arguments on the command line."""

import re
from collections.abc import Sequence

from sdc.errors import InputError
from sdc.studies.sources import find

__all__ = ["find", "pairs"]


def pairs(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
    """Split NAME=VALUE arguments. An equals sign in a name's brackets, as in z[load=50]=0.3, belongs to the name."""
    result = {}
    for text in texts or ():
        bracketed = re.fullmatch(r"([^=\[]+\[.*?\]\s*)(=)(.*)", text, re.DOTALL)
        name, equals, value = bracketed.groups() if bracketed else text.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        result[name.strip()] = value.strip()
    return result

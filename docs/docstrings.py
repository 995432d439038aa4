"""Turns the docstrings, which are written for `help()`, into Markdown for the reference page."""

import re
import textwrap
from typing import Any

import griffe

ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.M)


class Markdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = "\n\n".join(map(paragraph, obj.docstring.value.split("\n\n")))


def paragraph(text: str) -> str:
    """An example becomes a code block, and lines of `name: meaning` become a list."""
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith("Args:\n"):
        text = textwrap.dedent(text.removeprefix("Args:\n"))
    if not ARGUMENT.match(text):
        return text
    return ARGUMENT.sub(lambda found: "- " + re.sub(r"\w+", r"**`\g<0>`**", found[1]) + ": ", text)

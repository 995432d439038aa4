"""Results that several test modules share, and ways to look at what is made from them."""

import json
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

from typer.testing import CliRunner

from sdc.cli.main import app
from sdc.storage import folder as folders
from tests.reports import tank


@cache
def evaluated(area=5.0, **options):
    return tank.study(**options).evaluate({"area": area}, workers=1)


@cache
def designed(**options):
    return tank.study(**options).run(workers=1)


def changed(result, details=(), **fields):
    return replace(result, details=result.details | dict(details), **fields)


def store(result, folder):
    folder.mkdir(parents=True)
    folders.write(result, folder)
    return folder


def edit(folder, change):
    data = json.loads((folder / "result.json").read_text())
    change(data)
    (folder / "result.json").write_text(json.dumps(data))


def invoke(*arguments):
    """The command line in this process, which spares each test the imports."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def flat(text):
    return " ".join(text.split())


class Html(HTMLParser):
    """A page's tags, attributes and text, and the text inside each of its figures."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text, self.figures, self._inside = set(), [], "", {}, None
        self.feed(source.read_text(encoding="utf-8") if hasattr(source, "read_text") else source)
        assert "could not be drawn" not in self.text

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs
        if tag == "svg":
            self._inside = self.figures.setdefault(dict(attrs)["aria-label"], [])

    def handle_endtag(self, tag):
        if tag == "svg":
            self._inside = None

    def handle_data(self, data):
        self.text += " " + data
        if self._inside is not None and data.strip():
            self._inside.append(data)

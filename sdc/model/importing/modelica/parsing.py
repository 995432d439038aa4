"""A Modelica file's text, parsed by pymoca's grammar."""

import re
from pathlib import Path
from typing import Any

import antlr4
import pymoca.generated.ModelicaLexer
from antlr4.error.ErrorListener import ErrorListener
from pymoca.generated.ModelicaParser import ModelicaParser

from sdc.decoding import find_encoding
from sdc.errors import InputError
from sdc.model.importing.modelica import productions
from sdc.model.importing.modelica.limits import BRACKETS
from sdc.model.importing.modelica.refusals import BeyondSubset, Place, Refusal, located
from sdc.model.importing.modelica.syntax import Class

_STRING = r'"(?:[^"\\]|\\.)*"'
_QUOTED_NAME = r"'(?:[^'\\\n]|\\.)*'"
_COMMENT = r"//[^\n]*|/\*.*?\*/"
_PIECES = re.compile(rf"({_STRING}|{_QUOTED_NAME}|{_COMMENT}|\bannotation\b|[][(){{}}])", re.DOTALL)


class _Unreadable(Refusal):
    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(
            f"{place}, is no valid Modelica, or has syntax that pymoca does not know: {cause[:150]}. Correct it."
        )


def parse(path: Path) -> tuple[tuple[str, ...], dict[str, Class]]:
    """The package that a file lies `within`, and its classes."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a .mo file, or of a package's folder.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"The Modelica file {path} cannot be read: {error.strerror}. Check the path.") from None
    if content.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is an archive. Load an FMU with Plant.from_fmu(), and unpack a library first.")
    text = content.decode(find_encoding(content), "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a") + "\n"
    with located(None):
        text = _without_annotations(path, text)
        try:
            tree = _parse_text(path, text, antlr4.PredictionMode.SLL)
        except _Unreadable:  # the quick mode may fail on a valid text
            tree = _parse_text(path, text, antlr4.PredictionMode.LL)
        return productions.read_file(path, tree)


def _without_annotations(path: Path, text: str) -> str:
    """The same lines with annotations emptied and comments removed. They are most of a library, and of the time.

    The depth of brackets is checked on the way, since the parser's time grows steeply with it.
    """
    kept = []
    line = 1
    depth = 0
    annotation_depth = None
    for piece in _PIECES.split(text):
        breaks = piece.count("\n")
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if annotation_depth is not None:
            kept.append("\n" * breaks)
            if piece == ")" and depth == annotation_depth:
                kept.append("()")
                annotation_depth = None
        elif piece.startswith(("//", "/*")) and _PIECES.fullmatch(piece):
            kept.append(" " + "\n" * breaks)
        else:
            kept.append(piece.replace("\\\\", productions.BACKSLASH) if piece.startswith('"') else piece)
            annotation_depth = depth if piece == "annotation" else None
            if depth > BRACKETS.most:
                BRACKETS.check(depth, f"The depth of brackets in {Place(path, line)},")
        line += breaks
    return "".join(kept)


def _parse_text(path: Path, text: str, mode: Any) -> Any:
    lexer = pymoca.generated.ModelicaLexer.ModelicaLexer(antlr4.InputStream(text))
    tokens = antlr4.CommonTokenStream(lexer)
    parser = ModelicaParser(tokens)
    parser._interp.predictionMode = mode
    for part in (lexer, parser):
        part.removeErrorListeners()
        part.addErrorListener(_Stop(path))
    tree = parser.stored_definition()
    if (left := tokens.LT(1)).type != antlr4.Token.EOF:
        raise _Unreadable(Place(path, left.line), f"{left.text!r} starts no class")
    for token in tokens.tokens:
        if token.type == ModelicaParser.UNSIGNED_NUMBER and not re.fullmatch(r"\d+\.?\d*([eE][+-]?\d+)?", token.text):
            raise _Unreadable(Place(path, token.line), f"{token.text} is no number")
    return tree


class _Stop(ErrorListener):
    def __init__(self, path: Path) -> None:
        self.path = path

    def syntaxError(self, recognizer: Any, symbol: Any, line: int, column: int, message: str, error: Any) -> None:
        place = Place(self.path, line)
        if _follows_class_annotation(recognizer, symbol):
            cure = "Move it to just before that end, or delete it."
            raise BeyondSubset("a class's annotation that is not at its end, as in Modelica 2", cure).at(place)
        raise _Unreadable(place, message)


def _follows_class_annotation(recognizer: Any, symbol: Any) -> bool:
    """Whether a class goes on after its own annotation, which has been emptied."""
    if symbol is None or symbol.type == antlr4.Token.EOF:
        return False
    closing = isinstance(recognizer._ctx, ModelicaParser.Class_spec_compContext)
    return closing and recognizer._ctx.composition().getChild(0, ModelicaParser.AnnotationContext) is not None

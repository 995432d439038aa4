"""From a bundled study's name or a study file, and its options, to a study and to the command that repeats it."""

import ast
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from sdc import checks, console, namesakes
from sdc.errors import InputError, SolverError
from sdc.studies.settings import Settings

if TYPE_CHECKING:
    from sdc.studies.base import Study

_WORDS = {"true": True, "false": False, "yes": True, "no": False, "none": None}
_CURES = {
    "truth value of a CasADi": "A symbol has no value yet, so if, and, or, min and max cannot decide on it. "
    "Write casadi.if_else(condition, a, b), casadi.fmin or casadi.fmax.",
    "cannot convert float NaN to integer": "A symbol has no value yet. Write casadi.floor or casadi.ceil.",
}


@dataclass(frozen=True)
class Source:
    """A study's function, with the file to blame for its mistakes and the folder that holds the user's modules.

    One that is given in Python has no `name`, and goes by that of its plant.
    """

    name: str
    function: Callable[..., Any]
    file: Path | None = None
    folder: Path | None = None

    def options(self, texts: Mapping[str, str]) -> dict[str, Any]:
        """All of the function's options: the given ones converted from text, and the defaults of the others."""
        named = self._named(texts)
        return self.complete({name: _converted(name, text, named.get(name)) for name, text in texts.items()})

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The given options, with the defaults of the others."""
        values = {name: parameter.default for name, parameter in self._named(given).items()} | dict(given)
        if missing := [name for name, value in values.items() if value is inspect.Parameter.empty]:
            raise InputError(
                f"The option {missing[0]!r} has no default. Give it with --set {missing[0]}=VALUE, or in options=."
            )
        return values

    def _named(self, given: Mapping[str, Any]) -> dict[str, inspect.Parameter]:
        """The function's named arguments, once it is known to take those that are given."""
        parameters = inspect.signature(self.function).parameters
        named = {name: p for name, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
            for name in given:
                checks.known(name, named, "option", f"the study {self.name}".strip())
        return named

    def build(self, options: Mapping[str, Any]) -> "Study":
        from sdc.parallel.neighbours import send_by_value
        from sdc.studies.base import Study

        with blame(self.file):
            study = self.function(**options)
        if self.folder is not None:
            send_by_value(self.folder)
        if not isinstance(study, Study):
            function = f"study() of {self.name}" if self.name else "The study's function"
            raise InputError(f"{function} returned {study!r}. End it with: return sdc.Codesign(...).")
        return study


def installed() -> dict[str, EntryPoint]:
    """The members of the entry-point group `sdc.studies`, by name."""
    return {point.name: point for point in sorted(entry_points(group="sdc.studies"), key=lambda point: point.name)}


def find(study: str) -> Source:
    """Load a bundled study by name, or run a study file."""
    points = installed()
    path = Path(study)
    if study not in points and not path.is_file() and Path(f"{study}.py").is_file():
        path = Path(f"{study}.py")
    if study in points or not (path.suffix == ".py" or path.is_file() or len(path.parts) > 1):
        point = points[checks.known(study, points, "study")]
        if point.module.partition(".")[0] in namesakes.NAMES:
            namesakes.leave_working_directory()
        loaded = point.load()
        return Source(study, loaded.study if inspect.ismodule(loaded) else loaded)
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the study file {study}: {error.strerror}. `sdc new NAME` writes one.") from None
    namespace: dict[str, Any] = {"__name__": "__sdc_study__", "__file__": str(path)}
    folder = str(path.resolve().parent)
    sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
    with blame(path), _as_module(namespace) as scope:
        exec(compile(source, str(path), "exec", dont_inherit=True), scope)
    function = scope.get("study")
    if not callable(function):
        raise InputError(
            f"{study} defines no study(). Add `def study():`, which returns sdc.Codesign(...) or the like."
        )
    return Source(path.stem, function, path, Path(folder))


@contextmanager
def blame(file: Path | None) -> Iterator[None]:
    """Give a mistake in a study file one message with its line. What the file prints goes to standard error."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if file is not None and frame.filename == str(file)]
        if isinstance(error, SyntaxError):
            place = f"{error.filename or file}, line {error.lineno}"
            raise InputError(f"{place}: {error.msg}. Fix the Python syntax there.") from None
        if not lines:
            raise
        place = f"{file}, line {lines[-1]}"
        if isinstance(error, SolverError):
            raise SolverError(f"{place}: {error}", error.reason) from None
        raise InputError(f"{place}: {_explained(error)}") from None


def literal(text: str) -> Any:
    """A number, truth value or list where the text is one, and otherwise the text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _converted(name: str, text: str, parameter: inspect.Parameter | None) -> Any:
    value = literal(text)
    if parameter is None:
        return value
    if get_origin(parameter.annotation) is Literal:
        allowed = {str(option): option for option in get_args(parameter.annotation)}
        return allowed[checks.known(text, allowed, "value", f"the option {name!r}")]
    annotation = getattr(parameter.annotation, "__name__", None) or str(parameter.annotation)
    kinds = {type(parameter.default).__name__} if annotation == "_empty" else set(annotation.split(" | "))
    if value is None and kinds & {"None", "NoneType"}:
        return None
    if kinds - {"None"} == {"str"}:
        return text
    if kinds - {"None"} == {"bool"}:
        if value not in (True, False):
            raise InputError(f"The option {name!r} takes true or false, not {text!r}.")
        return bool(value)
    if kinds - {"None"} <= {"float", "int"}:
        checks.number(text if isinstance(value, tuple) else value, f"The option {name!r}")
    return value


def _explained(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if clash := namesakes.explain(error):
        return clash
    for sign, cure in _CURES.items():
        if sign in str(error):
            return cure
    if isinstance(error, TypeError) and (usage := _call_cure(str(error))):
        return usage
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error).strip() else ''}"


def _call_cure(message: str) -> str | None:
    """Python's complaint about a call of a public class, with the arguments that the class does take."""
    call = re.match(r"(\w+)\.__init__\(\) (.*)", message)
    packages = (sys.modules.get(name) for name in ("sdc", "controllers"))
    owner = next((each for each in packages if call and call[1] in getattr(each, "__all__", ())), None)
    if not call or not owner:
        return None
    parameters = inspect.signature(getattr(owner, call[1])).parameters.values()
    listing = ", ".join(each.name + "=" * (each.kind == each.KEYWORD_ONLY) for each in parameters)
    problem = "got too many arguments without a name" if call[2].startswith("takes") else call[2].rstrip(".?")
    return f"{call[1]} {problem}. Call it as {call[1]}({listing})."


@contextmanager
def _as_module(namespace: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Register a module only while its code runs: dataclasses need it then, and workers must get it by value."""
    module = sys.modules[namespace["__name__"]] = type(sys)(namespace["__name__"])
    vars(module).update(namespace)
    try:
        yield vars(module)
    finally:
        del sys.modules[namespace["__name__"]]


def command_line(
    words: Sequence[str], texts: Mapping[str, Any], settings: Settings, decisions: Mapping[str, Any] | None = None
) -> str:
    """The command that gives the same answer again. `words` are the subcommand and its arguments."""
    words = ["sdc", *words, "--seed", str(settings.seed)]
    for option, values in (("--set", texts), ("--at", decisions or {})):
        for name, value in values.items():
            words += [option, f"{name}={value}"]
    for name in ("engine", "candidates", "runs", "budget"):
        if getattr(settings, name) != getattr(Settings(), name):
            words += [f"--{name}", str(getattr(settings, name))]
    if not settings.tighten:
        words.append("--no-tighten")
    return console.command(*words)

"""Opening the checkpoint of a run or a sweep, also one that another release wrote."""

import json
import platform
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sdc.files import write_atomically
from sdc.storage.checkpoint import FILE_NAME, SET_ASIDE, Checkpoint
from sdc.studies.fingerprint import fingerprint
from sdc.studies.settings import Settings
from sdc.version import __version__

_VERSIONS = "versions"
#: Goes up when a default changes, since a study's text then changes although its program does not.
_DEFAULTS = 2


def arguments(study: Any) -> dict[str, Any]:
    return {field.name: getattr(study, field.name) for field in fields(study) if field.init}


def open_checkpoint(
    folder: Path, identity: Mapping[str, str], parts: Mapping[str, Any], settings: Settings, warn: Callable[[str], None]
) -> Checkpoint:
    """A new checkpoint, or on resuming the one in `folder`. A changed `identity` or flag is always refused.

    The text of a study's `parts` depends on Python's bytecode, CasADi's instructions and sdc's own classes. So a
    difference in it proves a change only among equal versions. Among others, the stored scores may be those of
    another study: they are set aside, and only the best design is carried over, to be scored anew.
    """
    flags = {f"--{name}": getattr(settings, name) for name in ("seed", "engine", "candidates", "tighten", "budget")}
    path, certain, texts = folder / FILE_NAME, {**identity, **fingerprint(flags)}, fingerprint(parts)
    checkpoint = Checkpoint(path, certain | texts)
    if not settings.resume:
        checkpoint.samples.clear()
    if settings.resume and path.exists():
        Checkpoint(path, certain).resume()
        stored = json.loads(path.read_bytes())
        unlike = [name for name, text in texts.items() if stored["study"].get(name, text) != text]
        if unlike and (earlier := stored["study"].get(_VERSIONS)) != _versions():
            write_atomically(folder / SET_ASIDE, path.read_bytes())
            checkpoint.stranded = checkpoint.best = stored["best"]
            warn(
                f"The checkpoint was written with {earlier}, and these versions cannot tell whether the study is "
                f"the same in: {', '.join(unlike)}. Its scores are computed again; it is kept as {SET_ASIDE}."
            )
        else:
            checkpoint.resume()
            checkpoint.same_versions = same_versions(folder)
    checkpoint.study[_VERSIONS] = _versions()
    return checkpoint


def same_versions(folder: Path) -> bool:
    """Whether the checkpoint in a folder was written with these versions of sdc, Python and the libraries."""
    return bool(json.loads((folder / FILE_NAME).read_bytes())["study"].get(_VERSIONS) == _versions())


def _versions() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("casadi", "numpy", "pandas", "scipy"))
    return f"sdc {__version__} (defaults {_DEFAULTS}), Python {platform.python_version()}, {libraries}"

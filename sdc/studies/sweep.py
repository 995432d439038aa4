"""One study run for several values of an option, each search starting from its neighbour's answer."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sdc.errors import InputError, SolverError
from sdc.files import patiently, write_together
from sdc.reports.points import Point, Sweep
from sdc.storage import tables
from sdc.storage.checkpoint import FILE_NAME, Checkpoint, Recheck
from sdc.storage.claim import claim
from sdc.storage.folder import RESULT, SWEEP, SWEEP_TABLE
from sdc.studies import rehearsal
from sdc.studies.base import Interrupted
from sdc.studies.checkpoints import arguments, open_checkpoint
from sdc.studies.result import Result, load
from sdc.studies.settings import Settings

FORMAT = 1


def run(option: str, studies: Mapping[str, Any], settings: Settings, solve: Callable[[str, Settings], Result]) -> Sweep:
    """Solve each value's study in a folder of its own under `settings.out`, and write the sweep's index and table.

    `studies` is keyed by the values as typed, and `solve(value, settings)` runs one of them. Without a folder, the
    results are only returned.
    """
    if settings.out is None:
        points: list[Point] = []
        for text in studies:
            points.append(_solve_point(solve, text, replace(settings, start=_last_design(points))))
        return Sweep(settings.name or "", option, settings.command or "", points)
    folder = Path(settings.out)
    if (folder / RESULT).exists():
        raise InputError(f"{folder} holds the result of a single run. Choose another --out for the sweep.")
    if (folder / SWEEP).exists() and not (settings.force or settings.resume):
        raise InputError(f"{folder} holds a finished sweep. Choose another --out, or overwrite it with --force.")
    try:
        with claim(folder, settings.resume, settings.force):
            resumed, names = settings.resume and (folder / FILE_NAME).exists(), _folder_names(option, list(studies))
            journal = _journal(option, studies, settings, folder)
            # A forced sweep leaves each earlier result until its turn, but without its checkpoint. That tells a
            # resumed sweep that the result is still to be replaced.
            outdated = [folder / name / FILE_NAME for name in names if settings.force and not resumed]
            for path in outdated if resumed else [folder / SWEEP, *outdated]:
                _remove(path)
            points = []
            entries = []
            for text, name in zip(studies, names, strict=True):
                force = settings.force or (resumed and not (folder / name / FILE_NAME).exists())
                start = _last_design(points)
                own = replace(
                    settings, out=folder / name, start=start, force=force, resume=settings.resume and not force
                )
                recheck = Recheck(name, partial(_still_holds, studies[text], own))
                failure = journal.step(name, partial(_failure, solve, text, own, folder / SWEEP), recheck=recheck)
                points.append(Point(text, None if failure else load(folder / name), failure))
                entries.append(_entry(points[-1], name))
            sweep = Sweep(settings.name or "", option, settings.command or "", points)
            index = {"format": FORMAT, "study": sweep.study, "option": option, "command": sweep.command}
            listing = json.dumps(index | {"points": entries}, indent=1) + "\n"
            write_together({folder / SWEEP_TABLE: tables.to_csv(sweep.frame()), folder / SWEEP: listing})
    except KeyboardInterrupt as interruption:
        raise Interrupted(getattr(interruption, "best", None), folder) from None
    except OSError as error:
        raise InputError(
            f"Cannot write the sweep in {folder}: {error.strerror}. Fix that, then use --resume."
        ) from None
    return sweep


def read(folder: Path) -> Sweep:
    """A finished sweep, with the results in its folders."""
    try:
        index = json.loads((folder / SWEEP).read_bytes())
        if index["format"] > FORMAT:
            raise InputError(f"{folder / SWEEP} has format {index['format']}, from a newer sdc. Upgrade sdc.")
        points = [
            Point(
                entry["value"],
                None if entry["failure"] else load(folder / Path(entry["folder"]).name),
                entry["failure"],
            )
            for entry in index["points"]
        ]
        return Sweep(index["study"], index["option"], index["command"], points)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / SWEEP} is damaged ({error}). Run the sweep again with --resume.") from None


def _journal(option: str, studies: Mapping[str, Any], settings: Settings, folder: Path) -> Checkpoint:
    """The values that are done. A resumed sweep may have more values, but no changed study or flag."""
    parts = {
        f"{name} of the study at {option}={text}": part
        for text, study in studies.items()
        for name, part in arguments(study).items()
    }
    # Where this journal is set aside, each value's own run says so.
    journal = open_checkpoint(folder, {"the option": option}, parts, settings, warn=lambda text: None)
    if not (settings.resume and (folder / FILE_NAME).exists()):
        journal.save()
    return journal


def _folder_names(option: str, texts: Sequence[str]) -> list[str]:
    names = [re.sub(r"[^\w.+-]+", "_", f"{option}-{text}")[:80] for text in texts]
    folded = [name.casefold() for name in names]
    return [f"{name}~{i + 1}" if name.casefold() in folded[:i] else name for i, name in enumerate(names)]


def _remove(path: Path) -> None:
    patiently(path, partial(path.unlink, missing_ok=True))


def _still_holds(study: Any, settings: Settings, failure: str | None) -> bool:
    """Whether a value that is done may be kept. A failure leaves nothing to compare, and so has to happen again."""
    if failure is None:
        return rehearsal.confirms(study, settings, Path(settings.out or ""))
    return rehearsal.fails(study, settings)


def _last_design(points: Sequence[Point]) -> Mapping[str, Any] | None:
    return next((point.design.decisions for point in reversed(points) if point.design), None)


def _solve_point(solve: Callable[[str, Settings], Result], text: str, settings: Settings) -> Point:
    """A solver that fails for one value must not stop the others."""
    try:
        return Point(text, solve(text, settings))
    except SolverError as error:
        return Point(text, None, str(error) or error.reason)


def _failure(solve: Callable[[str, Settings], Result], text: str, settings: Settings, index: Path) -> str | None:
    """Run one value, which outdates the sweep's `index`."""
    _remove(index)
    return _solve_point(solve, text, settings).failure


def _entry(point: Point, name: str) -> dict[str, Any]:
    entry = {"value": point.text, "folder": name, "status": point.status, "failure": point.failure}
    return entry | {key: getattr(point.record, key, None) for key in ("objective", "costs", "decisions", "limits")}

"""What all kinds of study share: `run`, `evaluate`, and the folder, workers and checkpoint around them."""

import signal
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

from threadpoolctl import threadpool_limits

from sdc import checks, sizes
from sdc.console import command
from sdc.errors import InputError
from sdc.parallel.workers import open_workers
from sdc.progress import Progress
from sdc.storage import folder as folders
from sdc.storage.checkpoint import FILE_NAME, Checkpoint
from sdc.storage.claim import claim
from sdc.studies.checkpoints import arguments, open_checkpoint
from sdc.studies.outcome import Outcome, to_result
from sdc.studies.result import Result
from sdc.studies.session import Session
from sdc.studies.settings import Settings


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best design so far and the folder to resume from."""

    def __init__(self, best: Mapping[str, Any] | None, folder: Path | None) -> None:
        super().__init__()
        self.best, self.folder = best, folder


class Study(ABC):
    """A question about a plant. Each kind is a frozen dataclass whose fields are its arguments."""

    kind: ClassVar[str]

    def run(
        self,
        *,
        seed: int = 0,
        workers: int | None = None,
        out: str | PathLike[str] | None = None,
        engine: str = "compiled",
        candidates: int | None = None,
        tighten: bool = True,
        resume: bool = False,
        force: bool = False,
        cluster: str | None = None,
        progress: bool = False,
        budget: float | None = None,
    ) -> Result:
        """Find the best design, and verify its probabilities on fresh samples.

        seed: one seed gives one answer, whatever the number of workers.
        workers: processes to use, by default one for each core.
        out: the folder for the result, its report and the checkpoint. Without it nothing is written.
        engine: "compiled" or "do-mpc": what simulates the closed loop of a `Codesign`.
        candidates: the most designs that the search tries, in place of its own setting.
        tighten: False keeps the method's first design, and only reports what it achieves.
        resume: go on from the checkpoint in `out`.
        force: overwrite what `out` holds.
        cluster: the address of a Dask scheduler, in place of local workers.
        progress: show a progress bar on standard error.
        budget: the processor seconds that a `Codesign` may take. They are counted by a formula and not by the clock,
            so that a seed always gives the same answer. A larger budget allows larger samples, and so a smaller margin
            for confidence.

        A keyword that has no effect on this study gets a line in the result's notes, which says why.

        >>> import scipy.stats, sdc
        >>> plant = sdc.Plant("store")
        >>> _ = plant.output("spare", plant.parameter("size", 10.0) - plant.parameter("load", 5.0), unit="t")
        >>> study = sdc.ChanceDesign(
        ...     plant, decisions={"size": sdc.Range(1, 20)}, uncertainty={"load": scipy.stats.norm(5, 1)},
        ...     limits=[sdc.Limit("spare", lower=0, probability=0.9)], costs={"capital": lambda v: v["size"]},
        ... )
        >>> result = study.run(seed=1, workers=1)
        >>> result.status, round(result.decisions["size"], 1)
        ('verified', 6.3)
        """
        settings = Settings(
            seed, workers, out, engine, candidates, tighten, resume, force, cluster, progress, budget=budget
        )
        return execute(self, settings)

    def evaluate(
        self,
        decisions: Mapping[str, float | str] | None = None,
        *,
        runs: int | None = None,
        seed: int = 0,
        workers: int | None = None,
        out: str | PathLike[str] | None = None,
        engine: str = "compiled",
        force: bool = False,
        cluster: str | None = None,
        progress: bool = False,
    ) -> Result:
        """Evaluate one design on fresh samples, with no search and no tightening.

        decisions: a value for each free decision, in its variable's unit. A result's `decisions` will do.
        runs: the size of the sample, by default that of a verification.
        seed, workers, out, engine, force, cluster, progress: as for `run`.

        >>> import scipy.stats, sdc
        >>> plant = sdc.Plant("store")
        >>> _ = plant.output("spare", plant.parameter("size", 10.0) - plant.parameter("load", 5.0), unit="t")
        >>> study = sdc.ChanceDesign(
        ...     plant, decisions={"size": sdc.Range(1, 20)}, uncertainty={"load": scipy.stats.norm(5, 1)},
        ...     limits=[sdc.Limit("spare", lower=0, probability=0.9)], costs={"capital": lambda v: v["size"]},
        ... )
        >>> round(study.evaluate({"size": 5.0}, runs=10_000, workers=1).limits[0]["achieved"], 1)
        0.5
        """
        settings = Settings(seed, workers, out, engine, force=force, cluster=cluster, progress=progress, runs=runs)
        return execute(self, settings, {} if decisions is None else decisions)

    @abstractmethod
    def _solve(self, session: Session) -> Outcome:
        """What `run` finds."""

    @abstractmethod
    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        """What `evaluate` finds, for decisions that have not been checked yet."""


def execute(study: Study, settings: Settings, decisions: Mapping[str, Any] | None = None) -> Result:
    """Run a study, or evaluate it at `decisions`."""
    _check_samples(study, settings)
    folder = None if settings.out is None else Path(settings.out)
    with ExitStack() as stack:
        session = Session(settings, progress=stack.enter_context(closing(_progress(settings))))
        session.settings = without_idle_flags(study, session)
        stack.enter_context(_interruptible(session, folder))
        stack.enter_context(threadpool_limits(1))  # the matrices are small, and the answer must not vary
        if folder is not None:
            stack.enter_context(claim(folder, settings.resume, settings.force))
            stack.enter_context(_writing(folder, resumable=decisions is None))
            if decisions is None:
                session.checkpoint = _checkpoint(study, session, folder)
        workers = open_workers(settings.workers, settings.cluster, session.progress.message)
        session.workers = stack.enter_context(closing(workers))
        with session.timed("total"):
            outcome = study._solve(session) if decisions is None else study._assess(decisions, session)
        _note_idle_flags(outcome, session)
        result = to_result(outcome, study.kind, session, folder)
        if folder is not None:
            session.progress.stage("Writing the report")
            if decisions is None:
                session.checkpoint.save()  # also where no step wrote one, so that --resume finds the run its own
            # An evaluation has no checkpoint: any there is that of the run which --force replaces.
            folders.write(result, folder, outdated=[] if decisions is None else [FILE_NAME])
            session.checkpoint.samples.clear()
            _write_report(result, folder, session)
        return result


def _check_samples(study: Study, settings: Settings) -> None:
    """A sample holds each run's draws, its limited values and its cost. One that cannot fit is refused."""
    given = arguments(study)
    drawn = sum(len(key) if isinstance(key, tuple) else 1 for key in given["uncertainty"] or ())
    columns = drawn + len(given["limits"]) + len(given.get("end_limits", ())) + 1
    for name, runs in [*((name, given.get(name)) for name in ("runs", "verification_runs")), ("runs", settings.runs)]:
        sizes.NUMBERS.check((runs or 0) * columns, f"{name}= times the {columns} numbers that are kept of each run")


def _progress(settings: Settings) -> Progress:
    if not settings.progress:
        return Progress()
    from sdc.reports.progress import TerminalProgress

    return TerminalProgress()


def _checkpoint(study: Study, session: Session, folder: Path) -> Checkpoint:
    if session.settings.resume and not (folder / FILE_NAME).exists():
        session.progress.message(f"{folder} holds no checkpoint, so the run starts from the beginning.")

    def warn(text: str) -> None:
        session.warn("resumed", text)
        session.progress.message(text)

    return open_checkpoint(folder, {"kind": study.kind}, arguments(study), session.settings, warn)


def without_idle_flags(study: Study, session: Session) -> Settings:
    """Say which flags this kind of study has no use for, and put them back to their defaults."""
    settings, given, kind = session.settings, arguments(study), type(study).__name__
    if settings.engine != Settings.engine and "controller" not in given:
        _no_effect(session, "--engine", f"it picks what simulates the loop of a Codesign, and {kind} has none")
        settings = replace(settings, engine=Settings.engine)
    if settings.budget is not None and "controller" not in given:
        checks.positive(settings.budget, "The budget, in processor seconds,")
        _no_effect(session, "--budget", f"it sizes the samples of a Codesign, and {kind} takes runs= instead")
        settings = replace(settings, budget=None)
    if settings.candidates is not None and not given.keys() & {"search", "candidates"}:
        _no_effect(session, "--candidates", f"{kind} follows gradients, and has no budget of candidates")
        settings = replace(settings, candidates=None)
    if settings.runs is not None and not (given["uncertainty"] or "controller" in given):
        _no_effect(session, "--runs", "nothing is uncertain, so all runs would be alike")
    return settings


def _note_idle_flags(outcome: Outcome, session: Session) -> None:
    """Say which flags this one study turned out to have no use for."""
    certain = all(limit["probability"] is None for limit in outcome.limits)
    if not session.settings.tighten and certain and not outcome.refinable:
        _no_effect(session, "--no-tighten", "no limit has a probability, so there is nothing to tighten")
    if session.settings.candidates is not None and not outcome.space.free:
        _no_effect(session, "--candidates", "every decision is fixed")


def _no_effect(session: Session, flag: str, reason: str) -> None:
    session.notes.append(f"{flag} has no effect here: {reason}.")
    session.progress.message(session.notes[-1])


def _write_report(result: Result, folder: Path, session: Session) -> None:
    try:
        from sdc.reports.page import write_report

        write_report(result, folder / folders.REPORT, session.workers.map if session.workers.at_hand else map)
    except Exception as error:  # the result is stored, and must not be lost to its picture
        again = f"Try again with: {command('sdc', 'report', folder)}"
        session.progress.message(f"The result is stored, but its report failed: {error}. {again}")


@contextmanager
def _writing(folder: Path, resumable: bool) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write the run in {folder}: {error.strerror or error}. Any checkpoint or earlier result there is "
            f"intact: fix the cause, then {'go on with --resume' if resumable else 'repeat the command'}."
        ) from error


@contextmanager
def _interruptible(session: Session, folder: Path | None) -> Iterator[None]:
    """Turn Ctrl-C into Interrupted, also where a solver has caught it and raised something else, or nothing."""
    heard: list[int] = []

    def hear(number: int, frame: Any) -> None:
        heard.append(number)
        again = threading.Timer(0.5, lambda: signal.raise_signal(signal.SIGINT) if listening else None)
        again.daemon = True
        again.start()
        raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    listening = ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, hear)
    try:
        yield
    except BaseException as error:
        listening = False
        if heard or isinstance(error, KeyboardInterrupt):
            raise Interrupted(session.checkpoint.best, folder) from None
        raise
    finally:
        listening = False
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if heard:
        raise Interrupted(session.checkpoint.best, folder)

"""What all kinds of study share: `run`, `evaluate`, and the folder, workers and checkpoint around them."""

import signal
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

from threadpoolctl import threadpool_limits

from sdc.errors import InputError
from sdc.search.checkpoint import FILE_NAME, Checkpoint
from sdc.search.progress import Progress
from sdc.search.workers import open_workers
from sdc.storage import folder as folders
from sdc.storage.claim import claim
from sdc.studies.fingerprint import fingerprint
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
    ) -> Result:
        """Find the best design, and verify its probabilities on fresh samples.

        seed: one seed gives one answer, whatever the number of workers.
        workers: processes to use, by default one for each core.
        out: the folder for the result, its report and the checkpoint. Without it nothing is written.
        engine: "compiled" or "do-mpc", where a closed loop is simulated.
        candidates: the search's budget, in place of its own.
        tighten: False keeps the method's first design, and only reports what it achieves.
        resume: go on from the checkpoint in `out`.
        force: overwrite what `out` holds.
        cluster: the address of a Dask scheduler, in place of local workers.
        progress: show a progress bar on standard error.
        """
        return execute(
            self, Settings(seed, workers, out, engine, candidates, tighten, resume, force, cluster, progress)
        )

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
        """Judge one design on `runs` samples, by default as many as a verification takes.

        `decisions` gives a value for each free decision. The other arguments are as for `run`.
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
    folder = None if settings.out is None else Path(settings.out)
    with ExitStack() as stack:
        session = Session(settings, progress=stack.enter_context(closing(_progress(settings))))
        stack.enter_context(_interruptible(session, folder))
        stack.enter_context(threadpool_limits(1))  # the matrices are small, and the answer must not vary
        if folder is not None:
            stack.enter_context(claim(folder, settings.resume, settings.force))
            stack.enter_context(_writing(folder))
            if decisions is None:
                session.checkpoint = _checkpoint(study, session, folder)
        workers = open_workers(settings.workers, settings.cluster, session.progress.message)
        with closing(workers), session.timed("total"):
            session.workers = workers
            outcome = study._solve(session) if decisions is None else study._assess(decisions, session)
        result = to_result(outcome, study.kind, session, folder)
        if folder is not None:
            session.progress.stage("Writing the report")
            folders.write(result, folder)
            _write_report(result, folder, session.progress)
        return result


def _progress(settings: Settings) -> Progress:
    if not settings.progress:
        return Progress()
    from sdc.reports.progress import TerminalProgress

    return TerminalProgress()


def _checkpoint(study: Any, session: Session, folder: Path) -> Checkpoint:
    settings = session.settings
    parts = {"kind": study.kind} | {f.name: getattr(study, f.name) for f in fields(study) if f.init}
    parts |= {f"--{name}": getattr(settings, name) for name in ("seed", "engine", "candidates", "tighten")}
    checkpoint = Checkpoint(folder / FILE_NAME, fingerprint(parts))
    if settings.resume and (folder / FILE_NAME).exists():
        checkpoint.resume()
    elif settings.resume:
        session.progress.message(f"{folder} holds no checkpoint, so the run starts from the beginning.")
    return checkpoint


def _write_report(result: Result, folder: Path, progress: Progress) -> None:
    try:
        from sdc.reports.page import write_report

        write_report(result, folder / folders.REPORT)
    except Exception as error:  # the result is stored, and must not be lost to its picture
        progress.message(f"The result is stored, but its report failed: {error}. Try again with: sdc report {folder}")


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write the run in {folder}: {error.strerror or error}. Any checkpoint there is whole: "
            "mend the cause, then go on with --resume."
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

"""The checkpoint: a journal of the answers that a study has had so far.

A study is determined by its seed and by those answers. So resuming runs it again from the top, and takes each
answer from the journal until that runs out. No search has to store its state, and nothing is ever unpickled.

The answers must be those of the same study, so some are checked before they are taken. Nothing is written while the
journal lasts, and a refusal therefore leaves it as it was.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sdc.errors import InputError
from sdc.files import BackgroundWriter, write_atomically
from sdc.storage.agreement import ChangedAnswerError
from sdc.storage.samples import FOLDER_NAME, SampleStore

FORMAT = 1
FILE_NAME = "checkpoint.json"
SET_ASIDE = "checkpoint.earlier.json"
_UNDO = "Undo the change to go on, or start over with --force in place of --resume or with another --out."


class Recheck(NamedTuple):
    """How to tell that a stored answer still holds.

    `holds` raises ChangedAnswerError if it does not, and returns False if it cannot tell. Steps with one `topic` ask
    the same function, so only their 1st, 2nd, 4th, 8th and so on are checked, and the journal's last step.
    """

    topic: Hashable
    holds: Callable[[Any], bool]


def _compact(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _shown(text: str) -> str:
    return "not given" if text == "None" else text


class Checkpoint:
    """`study` describes, part by part, what is being run. Without a `path`, nothing is kept."""

    def __init__(self, path: Path | None = None, study: Mapping[str, str] | None = None) -> None:
        self.path = path
        self.study = dict(study or {})
        self.samples = SampleStore(path and path.with_name(FOLDER_NAME), self.study)
        #: The best design so far, as {"decisions": ..., "cost": ..., "feasible": ...}.
        self.best: dict[str, Any] | None = None
        #: The stored best design, once a resumed study has asked a question that the journal does not hold.
        self.stranded: dict[str, Any] | None = None
        #: Under other versions of sdc or its libraries, another answer does not prove that the study has changed.
        self.same_versions = True
        #: Whether a stored answer has been checked, and the last such was found to hold.
        self.confirmed = False
        self._replayed: Counter[Hashable] = Counter()
        self._left = False
        self._stored: list[Any] = []
        self._stored_best: dict[str, Any] | None = None
        self._steps: list[bytes] = []
        self._digest = hashlib.sha256()
        self._writer: BackgroundWriter | None = None

    def resume(self) -> None:
        """Read the journal, refusing one that is damaged, newer, or of another study."""
        assert self.path is not None
        start_over = "Start over with --force in place of --resume, or choose another --out."
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["format"] > FORMAT:
                raise InputError(f"{self.path} has format {stored['format']}, from a newer sdc. Upgrade sdc.")
            study, steps, best = dict(stored["study"]), stored["steps"], stored["best"]
            if hashlib.sha256((_compact(steps)[1:-1] + _compact([study, best])).encode()).hexdigest() != stored["sum"]:
                raise ValueError("its checksum is wrong")
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"The checkpoint {self.path} is damaged ({error}). {start_over}") from None
        # A part that only one side knows comes from another release, and is no change to the study.
        if changed := [part for part in study if self.study.get(part, study[part]) != study[part]]:
            lines = "".join(f"\n  {p}: was {_shown(study[p])}, is now {_shown(self.study[p])}" for p in changed)
            raise InputError(f"The study differs from the one in {self.path}:{lines}\n{_UNDO}")
        self._stored, self._stored_best = steps[::-1], best

    def step(
        self,
        question: Any,
        compute: Callable[[], Any],
        digest: Callable[[Any], None] = lambda _: None,
        recheck: Recheck | None = None,
    ) -> Any:
        """Return the journal's answer to `question`, or compute and keep it.

        The question's `repr` identifies it, and the answer must be strict JSON data. `digest` is given the answer
        before the file is written, so that it can update `best`.
        """
        key = hashlib.sha256(repr(question).encode()).hexdigest()[:12] if self.path else ""
        if self._stored and not (self._stored[-1][0] == key and self._next_holds(recheck)):
            self._stored = []
            self._left = True
            self.stranded = self._stored_best
        replayed = bool(self._stored)
        text = _compact(self._stored.pop() if replayed else [key, compute()])
        answer = json.loads(text)[1]
        digest(answer)
        if self.path is not None:
            entry = ("," if self._steps else "").encode() + text.encode()
            self._steps.append(entry)
            self._digest.update(entry)
            if not replayed:
                self.save()
        return answer

    def _next_holds(self, recheck: Recheck | None) -> bool:
        """Whether the next stored answer may be taken. One that shows a changed study is refused."""
        if recheck is None:
            return True
        self._replayed[recheck.topic] += 1
        if self._replayed[recheck.topic].bit_count() > 1 and len(self._stored) > 1:
            return True
        try:
            holds = recheck.holds(self._stored[-1][1])
        except ChangedAnswerError as change:
            if self.same_versions:
                raise InputError(
                    f"The study differs from the one in {self.path}: {change}. Something that it reads has changed, "
                    f"such as a price in another module, a class or a data file. {_UNDO}"
                ) from None
            holds = False
        self.confirmed = holds
        return holds

    @contextmanager
    def overlapped(self) -> Iterator[None]:
        """Inside, the file is written while the next step is worked out, so that no worker waits for the disk."""
        self._writer = BackgroundWriter(self.path) if self.path else None
        try:
            yield
        finally:
            writer, self._writer = self._writer, None
            if writer:
                writer.close()

    def save(self) -> None:
        if self.path is None:
            return
        if self._left:  # the rest of the old journal is about to be overwritten
            write_atomically(self.path.with_name(SET_ASIDE), self.path.read_bytes())
            self._left = False
        digest = self._digest.copy()
        digest.update(_compact([self.study, self.best]).encode())
        head = _compact({"format": FORMAT, "sum": digest.hexdigest(), "study": self.study, "best": self.best})
        size = len(self._steps)

        def content() -> bytes:
            return b"".join([head[:-1].encode(), b',"steps":[', *self._steps[:size], b"]}"])

        if self._writer:
            self._writer.offer(content)
        else:
            write_atomically(self.path, content())
